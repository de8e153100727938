"""The response against finite differences of converged mean fields. Nothing here is sampled."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr

from qmcforce import meanfield
from qmcforce.meanfield.response.subspace import Subspace
from qmcforce.meanfield.response.term import OrbitalResponse
from qmcforce.settings import Settings
from qmcforce.system import System
from tests.meanfield.response.molecules import hydrogen_pentagon

STEP = 0.004  # bohr


def _distorted(name):
    atoms = molecule(name)
    atoms.rattle(0.04, seed=1)
    return atoms


def _system(atoms, **settings):
    return System.from_atoms(atoms, Settings.create(**settings))


def _response(system, functional, field=None):
    return OrbitalResponse(system, functional, field or meanfield.solve(system, functional), 1)


def _random_gradients(response, count):
    return np.random.default_rng(0).normal(size=(count, response.rotations.size))


def _angles(system, old, new):
    """The rotations that turn one set of coefficients into another with the same determinant as `new`."""
    mixing = old.orbitals.T @ old.overlap @ new.orbitals
    angles = np.zeros_like(mixing)
    for n in {system.n_up, system.n_down}:
        angles[n:, :n] = mixing[n:, :n] @ np.linalg.inv(mixing[:n, :n])
    return angles


@pytest.mark.parametrize(
    ("name", "functional", "settings"),
    [
        ("H2O", "hf", {}),
        ("H2O", "lda", {}),
        ("LiH", "pbe", {}),
        ("NH2", "hf", {}),
        ("NH2", "lda", {}),
        ("BeH", "pbe", {"ecp": None, "basis": "6-31g"}),
        ("LiH", "b3lyp", {"ecp": None, "basis": "6-31g*:cartesian"}),
        ("LiH", "lda", {"ecp": {"Li": "ccecp"}, "basis": "ccecp-cc-pvdz:cartesian"}),
        ("H2", "lda", {"basis": "aug-cc-pvqz"}),  # enough functions for density fitting
        ("H2", "lda", {"spin": 2}),
        ("H2", "hf", {"charge": 1}),
    ],
)
def test_it_is_the_derivative_of_the_converged_orbitals(name, functional, settings, monkeypatch):
    """The response holds the grid still, which shows on the coarse one of a large basis."""
    monkeypatch.setattr("qmcforce.meanfield.driver._KOHN_SHAM_GRADIENT", 1e-8)
    atoms = _distorted(name)
    system = _system(atoms, **settings)
    field = meanfield.solve(system, functional)
    response = _response(system, functional, field)
    direction = np.random.default_rng(1).normal(size=atoms.positions.shape)
    direction /= np.linalg.norm(direction)
    ends = []
    for step in (STEP, -STEP):
        moved = _system(Atoms(atoms.symbols, atoms.positions + step * Bohr * direction), **settings)
        ends.append(_angles(system, field, meanfield.solve(moved, functional, previous=field)))
    gradients = _random_gradients(response, 40)
    expected = gradients @ response.rotations.select(ends[0] - ends[1]) / (2 * STEP)
    miss = response.slopes(gradients) @ direction.ravel() - expected
    assert np.linalg.norm(miss) < (5e-3 if system.mol.nao > 60 else 5e-4) * np.linalg.norm(expected)


@pytest.mark.parametrize(("name", "functional"), [("H2O", "lda"), ("OH", "hf"), ("NO", "lda")])
def test_z_vectors_and_the_table_agree_and_the_fewer_are_solved_for(name, functional):
    """In the radicals the unpaired electron can turn freely about the axis, which must do no harm."""
    system = _system(_distorted(name))
    field = meanfield.solve(system, functional)
    few, many = (_response(system, functional, field) for _ in range(2))
    gradients = _random_gradients(many, 50)
    by_z_vectors, by_table = few.slopes(gradients[:3]), many.slopes(gradients)
    many.slopes(gradients)
    assert (few.right_hand_sides, many.right_hand_sides) == (3, system.positions.size)
    np.testing.assert_allclose(by_z_vectors, by_table[:3], atol=0.01 * by_table.std())
    np.testing.assert_allclose(by_table.reshape(50, -1, 3).sum(axis=1), 0, atol=1e-10)


@pytest.mark.parametrize("count", [2, 20])
def test_a_conical_intersection_is_singular(count):
    response = _response(_system(hydrogen_pentagon()), "lda")
    assert response.slopes(_random_gradients(response, count)) is None
    assert "singular" in response.failure


def test_orbitals_of_another_mean_field_have_no_response():
    system = _system(_distorted("H2O"))
    response = _response(system, "lda", meanfield.solve(system, "hf"))
    assert response.slopes(_random_gradients(response, 2)) is None
    assert "do not solve" in response.failure


def test_the_solver_takes_negative_eigenvalues_and_leaves_out_flat_directions():
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(np.eye(200) + 0.01 * rng.normal(size=(200, 200)))[0]
    matrix = (vectors * np.append([1e-5, -0.2], np.linspace(0.3, 5, 198))) @ vectors.T
    subspace, sides = Subspace(lambda rows: rows @ matrix, np.diag(matrix), 1e-3), rng.normal(size=(3, 200))
    expected = sides @ np.linalg.pinv(matrix, rtol=1e-4)
    np.testing.assert_allclose(subspace.solve(sides), expected, atol=0.005)
    np.testing.assert_allclose(np.abs(subspace.flat @ vectors[:, 0]), [1], atol=1e-6)
