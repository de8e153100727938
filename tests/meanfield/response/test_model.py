"""The cheap model of a molecule's response, which serves optimised orbitals."""

import numpy as np
import pytest
from ase.build import molecule

from qmcforce import meanfield
from qmcforce.calculators import QMC
from qmcforce.meanfield.response.term import ModelResponse, OrbitalResponse
from qmcforce.settings import Settings
from qmcforce.system import System
from support.cases import case
from support.references import misses, molecular_values


@pytest.mark.parametrize(
    ("name", "settings"), [("H2", {}), ("OH", {}), ("H2O", {"basis": "ccecp-cc-pvdz:cartesian"})]
)
def test_it_is_within_a_few_percent_of_the_exact_one(name, settings):
    atoms = molecule(name)
    atoms.rattle(0.03, seed=1)
    system = System.from_atoms(atoms, Settings.create(**settings))
    field = meanfield.solve(system, "lda")
    model, exact = ModelResponse(system, field, 1), OrbitalResponse(system, "lda", field, 1)
    found, expected = (own.slopes(np.eye(own.rotations.size)) for own in (model, exact))
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected)
    np.testing.assert_allclose(found.reshape(len(found), -1, 3).sum(axis=1), 0, atol=1e-10)


def test_one_that_does_not_fit_in_memory_is_left_out(monkeypatch):
    system = System.from_atoms(molecule("H2"), Settings.create())
    response = ModelResponse(system, meanfield.solve(system, "lda"), 1)
    monkeypatch.setattr("qmcforce.runtime.resources._memory_limit", lambda: 1000)
    assert response.slopes(np.eye(response.rotations.size)) is None
    assert "GB of memory" in response.failure


def test_a_determinant_that_is_optimised_from_the_lda_has_the_forces_of_hartree_fock():
    """Its minimum is the Hartree–Fock determinant, so the term must add nothing to the mean. To 4σ."""
    atoms, system = case("water"), {"basis": "ccecp-cc-pvdz", "ecp": "ccecp"}
    atoms.calc = QMC(jastrow=False, target_force_error=0.2, seed=1, **system)
    atoms.get_forces()
    assert atoms.calc.diagnostics["response_right_hand_sides"] == 9
    assert misses(atoms.calc.results, molecular_values(atoms, **system))["forces"] < 4


def test_it_lowers_the_noise_of_optimised_forces_and_most_of_all_their_torque():
    atoms = case("water")
    atoms.calc = calculator = QMC(samples=8000, seed=1)
    atoms.get_forces()
    with_term = calculator.results
    calculator.set(optimize="none", orbital_response=False)
    atoms.get_forces()
    assert with_term["forces_approximation"] == ""
    assert np.sum(with_term["forces_error"] ** 2) < 0.7 * np.sum(calculator.results["forces_error"] ** 2)
    turn = np.cross([0.6, 0, 0.8], atoms.positions).ravel()
    variances = [turn @ own["forces_covariance"] @ turn for own in (with_term, calculator.results)]
    assert 0 < variances[0] < 0.05 * variances[1]
    assert abs(turn @ with_term["forces"].ravel()) < 4 * np.sqrt(variances[0])
