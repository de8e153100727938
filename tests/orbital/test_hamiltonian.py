"""The orbital Hamiltonian and the last stage against PySCF, with exact density matrices and no sampling."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import mcscf, scf

from qmcforce.meanfield.pyscf_model import periodic_method
from qmcforce.orbital.hamiltonian.cholesky import decomposed
from qmcforce.orbital.hamiltonian.integrals import molecular_integrals
from qmcforce.orbital.hamiltonian.operator import symmetric_part
from qmcforce.orbital.slopes.differenced import DifferencedSlopes
from qmcforce.orbital.slopes.last_stage import LastStage
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from qmcforce.system.twists import twist_at
from support.orbital_cases import active_space_of, bent_water, full_ci

SMALL = {"basis": "sto-3g", "ecp": None, "cholesky_threshold": 1e-10}
HYDRIDE = Atoms("LiH", [(0, 0, 0), (0.1, 0.2, 1.5)])


def exact_derivatives(space):
    energy, sensitivity = full_ci(space.hamiltonian)
    return energy, LastStage(space, True, Team(), Progress()).derivatives(sensitivity)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(1, 90), st.integers(0, 999), st.sampled_from([1e-2, 1e-5, 1e-9]))
def test_the_decomposition_meets_its_threshold(rank, seed, threshold):
    factor = np.random.default_rng(seed).normal(size=(rank, 100)) * 0.9 ** np.arange(rank)[:, None]
    matrix = factor.T @ factor
    vectors, pivots = decomposed(np.diagonal(matrix), matrix.__getitem__, threshold)
    assert np.abs(vectors.T @ vectors - matrix).max() <= threshold
    assert len(set(pivots)) == len(vectors) <= rank


@pytest.mark.parametrize("basis", ["cc-pvdz", "6-31g*:cartesian"])
def test_the_vectors_give_pyscfs_integrals(basis):
    system = active_space_of(bent_water(), basis=basis, ecp=None).system
    vectors = molecular_integrals(system, 1e-6).hamiltonian.vectors
    assert 1e-8 < np.abs(np.tensordot(vectors, vectors, (0, 0)) - system.mol.intor("int2e")).max() <= 1e-6


@pytest.mark.parametrize(
    ("atoms", "chosen", "core"),
    [
        (bent_water(), SMALL, 1),
        (bent_water(), SMALL | {"frozen_core": 2}, 2),
        (HYDRIDE, SMALL, 0),
        (HYDRIDE, {"cholesky_threshold": 1e-10}, 0),
    ],
)
def test_exact_densities_give_pyscfs_casci_energy_and_forces(atoms, chosen, core):
    space = active_space_of(atoms, **chosen)
    energy, found = exact_derivatives(space)
    field = scf.RHF(space.system.mol).run(conv_tol=1e-13)
    casci = mcscf.CASCI(field, space.hamiltonian.size, space.hamiltonian.electrons)
    casci.fcisolver.conv_tol = 1e-14
    assert space.recipe.core == core
    assert energy == pytest.approx(casci.kernel()[0], abs=1e-8)
    np.testing.assert_allclose(found.slopes, casci.Gradients().kernel().ravel(), atol=1e-7)


@pytest.mark.parametrize("chosen", [SMALL | {"charge": 1}, SMALL | {"mean_field": "pbe"}])
def test_other_mean_fields_give_the_slope_of_the_exact_energy(chosen):
    """PySCF has no CASCI forces for open shells."""
    direction, energies = np.random.default_rng(1).normal(size=(3, 3)), []
    for step in (5e-4, -5e-4):
        moved = bent_water()
        moved.positions += step * Bohr * direction
        energies.append(full_ci(active_space_of(moved, **chosen).hamiltonian)[0])
    slopes = exact_derivatives(active_space_of(bent_water(), **chosen))[1].slopes
    assert slopes @ direction.ravel() == pytest.approx((energies[0] - energies[1]) / 1e-3, abs=1e-6)


def test_the_density_is_the_slope_by_a_field():
    space = active_space_of(bent_water(), **SMALL, frozen_core=2)
    mol, found, energies = space.system.mol, exact_derivatives(space)[1], []
    for strength in (1e-4, -1e-4):
        field = scf.RHF(mol)
        one_body = field.get_hcore() + strength * mol.intor("int1e_r")[2]
        field.get_hcore = lambda *_, matrix=one_body: matrix
        energies.append(mcscf.CASCI(field.run(conv_tol=1e-14, conv_tol_grad=1e-10), 5, 6).kernel()[0])
    expected = mol.atom_charges() @ mol.atom_coords()[:, 2] - (energies[0] - energies[1]) / 2e-4
    assert found.dipole[2] == pytest.approx(expected, abs=1e-6)
    assert np.vdot(found.density, mol.intor("int1e_ovlp")) == pytest.approx(10, abs=1e-9)


def test_both_stages_agree_and_ignore_what_only_mixes_the_vectors():
    space = active_space_of(HYDRIDE, basis="sto-3g", ecp=None, frozen_core=1, cholesky_threshold=1e-3)
    sensitivity, vectors = full_ci(space.hamiltonian)[1], space.hamiltonian.vectors
    differenced = DifferencedSlopes(space, Team(), lambda fraction: None).gradient(sensitivity)
    turn = np.random.default_rng(0).normal(size=(len(vectors),) * 2)
    noisy = replace(sensitivity, vectors=sensitivity.vectors + np.tensordot(turn - turn.T, vectors, 1))
    analytic = LastStage(space, True, Team(), Progress()).derivatives(noisy).slopes
    np.testing.assert_allclose(analytic, differenced, atol=1e-6)


@pytest.mark.parametrize("twist", [None, (0.5, 0, 0)])
def test_a_cells_determinant_has_pyscfs_energy(twist):
    atoms = Atoms(
        "H2", [(0, 0, 0), (-0.1, 0.2, 0.7)], cell=[[2.5, 0, 0], [0.4, 2.6, 0], [0, 0, 2.7]], pbc=True
    )
    space = active_space_of(atoms, twist=twist)
    kpoint = twist_at(space.system, space.recipe.twist).kpoint
    expected = periodic_method(space.system.mol, None, 1, kpoint).kernel()
    assert space.hamiltonian.energy_of(space.hamiltonian.lowest()) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_cells_forces_and_stress_are_the_slopes_of_its_exact_energy():
    atoms = Atoms(
        "H2", [(0, 0, 0), (-0.1, 0.2, 0.7)], cell=[[2.5, 0, 0], [0.4, 2.6, 0], [0, 0, 2.7]], pbc=True
    )
    rng, energies = np.random.default_rng(1), []
    move, strain = rng.normal(size=(2, 3)), symmetric_part(rng.normal(size=(3, 3)))
    for step in (5e-4, -5e-4):
        moved = atoms.copy()
        moved.positions += step * Bohr * move
        moved.set_cell(atoms.cell @ (np.eye(3) + step * strain), scale_atoms=True)
        energies.append(full_ci(active_space_of(moved, twist=(0.5, 0, 0)).hamiltonian)[0])
    slopes = exact_derivatives(active_space_of(atoms, twist=(0.5, 0, 0)))[1].slopes
    direction = np.append(move, strain[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]])
    assert slopes @ direction == pytest.approx((energies[0] - energies[1]) / 1e-3, abs=2e-5)


def test_the_automatic_core_leaves_out_what_a_pseudopotential_has():
    cores = [
        active_space_of(molecule("HCl"), **own).recipe.core for own in ({}, {"basis": "sto-3g", "ecp": None})
    ]
    assert cores == [0, 5]
