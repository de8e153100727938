import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.errors import InputError, QMCWarning
from qmcforce.meanfield import driver, solve
from qmcforce.meanfield.scf import fermi_occupations
from qmcforce.settings import Settings
from qmcforce.system import System
from support.cases import SKEWED, hydrogen
from support.plane_wave_lda import density_matrix, plane_wave_lda

KPOINT = np.array([0.4, 0.15, -0.3])


def describe(atoms, **options):
    return System.from_atoms(atoms, Settings.create(**options))


def small_cell():
    return hydrogen(4, 1.5, seed=1, shape=SKEWED)


def occupied_values(system, result, points):
    """The projector on the occupied orbitals between points, from a plain sum over images."""
    images = np.array(list(np.ndindex(9, 9, 9))) - 4
    centre = np.rint((points.mean(axis=0) - system.positions) @ np.linalg.inv(system.lattice))
    mol, columns = system.mol.to_mol(), []
    for atom, (*_, first, last) in enumerate(mol.aoslice_by_atom()):
        shifts = (images + centre[atom]) @ system.lattice
        values = mol.eval_gto("GTOval", (points[:, None] - shifts).reshape(-1, 3))[:, first:last]
        columns.append(np.exp(1j * shifts @ KPOINT) @ values.reshape(len(points), len(shifts), -1))
    orbitals = np.hstack(columns) @ result.orbitals[:, : system.n_up]
    return orbitals @ orbitals.conj().T


@pytest.mark.parametrize("spin", [0, 2])
def test_builtin_lda_is_stationary_in_pyscf_with_the_same_energy(spin):
    system = describe(small_cell(), spin=spin)
    result = solve(system, "lda", KPOINT)
    reference, density = plane_wave_lda(system, KPOINT, 100), density_matrix(system, result.orbitals)
    core, potential = reference.get_hcore(), reference.get_veff(reference.cell, density)
    assert result.energy == pytest.approx(reference.energy_tot(density, core, potential), abs=1e-3)
    fock_up = (core + potential).reshape(-1, *core.shape)[0]
    coupling = result.orbitals[:, system.n_up :].conj().T @ fock_up @ result.orbitals[:, system.n_up - 1]
    assert np.abs(coupling).max() < 3e-3


def test_hartree_fock_in_a_triclinic_cell():
    cell = np.array([[4.6, 0, 0], [0.7, 4.9, 0], [0.4, -0.5, 5.3]])
    positions = np.array([[0.1, 0.2, 0], [1.3, 0.9, 0.4], [2.6, 2.9, 2.4], [2.9, 2.4, 3.9]])
    result = solve(describe(Atoms("H4", positions * Bohr, cell=cell * Bohr, pbc=True), basis="6-31g"), "hf")
    assert result.energy == pytest.approx(-2.424679, abs=3e-5)
    assert result.orbitals.dtype == float


def test_orbitals_do_not_depend_on_how_the_crystal_is_written():
    atoms, other = small_cell(), small_cell()
    other.positions += np.array([[0, 0, 0], [3, -1, 0], [0, 0, -7], [1, 1, 1]]) @ atoms.cell
    other.set_cell(np.array([[1, 0, 0], [4, 1, 0], [-2, 3, -1]]) @ atoms.cell)
    points = np.random.default_rng(0).normal(size=(4, 3))
    systems = describe(atoms), describe(other)
    first, second = (solve(system, "lda", KPOINT) for system in systems)
    assert second.energy == pytest.approx(first.energy, abs=1e-6)
    expected = occupied_values(systems[0], first, points)
    assert (
        np.abs(occupied_values(systems[1], second, points) - expected).max() < 1e-4 * np.abs(expected).max()
    )
    assert np.allclose(second.orbitals.conj().T @ second.overlap @ second.orbitals, np.eye(20))


def test_warm_start_follows_an_atom_across_the_boundary(monkeypatch):
    atoms = small_cell()
    first = solve(describe(atoms), "lda", KPOINT)
    atoms.positions[1] += atoms.cell[0]
    monkeypatch.setattr(driver, "_CYCLES", 1)
    assert solve(describe(atoms), "lda", KPOINT, first).energy == pytest.approx(first.energy, abs=1e-7)
    with pytest.raises(InputError, match="did not converge"):
        solve(describe(atoms), "lda", KPOINT)


def test_molecule_in_a_box_approaches_the_isolated_one():
    atoms = molecule("H2")
    isolated = solve(describe(atoms, basis="dense-dz"), "lda").energy
    atoms.center(vacuum=3.5)
    atoms.pbc = True
    assert solve(describe(atoms), "lda").energy == pytest.approx(isolated, abs=2e-3)


def test_rank_is_held_along_a_trajectory():
    def solved(r_s, previous=None):
        return solve(describe(hydrogen(2, r_s, seed=0), basis="cc-pvdz"), "lda", previous=previous)

    dense = solved(1.1)
    assert dense.dropped > solved(1.8).dropped
    assert solved(1.8, dense).orbitals.shape == dense.orbitals.shape == (10, 10 - dense.dropped)


def test_partly_filled_shell_warns_and_repeats(recwarn):
    system = describe(bulk("H", "fcc", 2.0, cubic=True))
    solve(system, "lda", KPOINT)
    assert not recwarn
    with pytest.warns(QMCWarning, match="twist"):
        first, second = solve(system, "lda"), solve(system, "lda")
    assert np.array_equal(first.orbitals, second.orbitals)


def test_vast_box_is_refused():
    with pytest.raises(InputError, match="memory"):
        solve(describe(Atoms("He", cell=[2000] * 3, pbc=True)), "lda")


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(-5, 5), min_size=4, max_size=12), st.integers(0, 4))
def test_fermi_occupations_hold_the_electrons(levels, count):
    occupations = fermi_occupations(np.sort(levels), count, 0.005)
    assert occupations.sum() == pytest.approx(count, abs=1e-9)
    assert np.all(np.diff(occupations) <= 0)
