"""Correlated sampling against Hartree-Fock energy differences and overlaps of determinants."""

import numpy as np
import pytest
from ase.units import Hartree
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.errors import InputError, QMCWarning
from qmcforce.observables import compare
from qmcforce.observables._compare import warp
from qmcforce.realspace.model import Model
from support import exact_observables as exact
from support.exact_observables import BARE, H3, assert_agrees, evaluated, holding_unrestricted, unrestricted
from support.references import triclinic_h4


def _moved(atoms, shifts):
    moved = atoms.copy()
    moved.positions += shifts
    return moved


@pytest.fixture(scope="module")
def cell():
    return evaluated(triclinic_h4(), basis="sto-3g", twist=(0.25, 0.1, -0.3), **BARE)


@pytest.mark.parametrize(
    ("basis", "shifts"),
    [("ccecp-cc-pvtz", 0.0), ("ccecp-cc-pvdz", [[0.1, 0.05, 0], [-0.1, 0, 0], [0, 0.05, 0.1]])],
)
def test_another_basis_or_geometry_differs_as_in_pyscf(basis, shifts):
    """A smooth potential keeps the errors far below the 0.4 eV that the Jacobian contributes."""
    atoms = _moved(H3, shifts)
    first, second = unrestricted(H3, **exact.CCECP), unrestricted(atoms, basis, "ccecp")
    results = compare(holding_unrestricted(H3, first), holding_unrestricted(atoms, second), samples=100_000)
    assert_agrees(results, "energy_difference", (second.e_tot - first.e_tot) * Hartree, 0.04)
    overlap = exact.determinant_overlap(first, second)
    assert_agrees(results, "overlap", overlap, 0.1 * (1 - overlap))
    assert results["approximation"] == ""


def test_a_rigid_shift_of_a_molecule_with_a_core_costs_nothing_in_any_sample():
    """So the warp follows the nuclei, the Jastrow factor is read, and both energies use one quadrature."""
    first = evaluated(exact.WATER, mean_field="hf", **BARE | {"jastrow": True})
    second = evaluated(_moved(exact.WATER, 0.03), mean_field="hf", **BARE | {"jastrow": True})
    results = compare(first, second, samples=1000)
    assert max(abs(results["energy_difference"]), results["energy_difference_error"]) < 1e-4
    assert results["effective_share"] == pytest.approx(1, abs=1e-6)
    assert results["overlap"] < 0.99


def test_an_atom_moved_by_a_lattice_vector_leaves_a_twisted_wavefunction_as_it_was(cell):
    atoms = triclinic_h4()
    atoms.positions[1] += atoms.cell[0]
    results = compare(cell, evaluated(atoms, **cell.parameters), samples=256)
    assert results["overlap"] == pytest.approx(1, abs=1e-5)
    assert abs(results["energy_difference"]) < 0.01


@given(st.integers(0, 2**32))
@settings(max_examples=5, deadline=None, derandomize=True)
def test_the_warp_maps_a_cell_onto_the_strained_one(cell, seed):
    """So its Jacobian averages to the ratio of the volumes, though it varies much more than the tolerance."""
    rng, atoms = np.random.default_rng(seed), triclinic_h4()
    atoms.set_cell(atoms.cell @ (np.eye(3) + rng.uniform(-0.05, 0.05, (3, 3))), scale_atoms=True)
    atoms.positions += rng.uniform(-0.1, 0.1, (4, 3))
    points = (np.indices((24,) * 3).reshape(3, -1).T + 0.5) / 24 @ cell._last.state.cell
    jacobians = warp(cell._last.state, Model(cell._system(atoms)), points[:, None])[1]
    assert jacobians.mean() == pytest.approx(atoms.get_volume() / cell.atoms.get_volume(), abs=1e-3)
    assert jacobians.std() > 0.02


def test_an_excited_determinant_degenerates_the_weights(h3, h3_field):
    excited = exact.holding(H3, h3_field.mo_coeff[0][:, ::-1].copy(), basis="6-31g")
    with pytest.warns(QMCWarning, match="weights have degenerated"):
        results = compare(h3, excited, samples=4000)
    assert results["approximation"] == "degenerate-weights, degenerate-overlap-weights"


def test_what_cannot_be_compared_is_refused(h3, cell):
    others = {
        "same symbols": (h3, cell),
        "same electrons": (h3, evaluated(H3, spin=3, basis="sto-3g", **BARE)),
        "too far apart": (
            h3,
            evaluated(_moved(H3, [[-1, 0, 0], [0, 0, 0], [0, 0, 0]]), basis="sto-3g", **BARE),
        ),
        "same twists": (cell, evaluated(triclinic_h4(), basis="sto-3g", **BARE)),
    }
    for message, pair in others.items():
        with pytest.raises(InputError, match=message):
            compare(*pair)
