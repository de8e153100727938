"""A bare Hartree-Fock determinant must give PySCF's analytic values. Each test allows 4σ."""

import numpy as np
import pytest
from ase import Atoms

from qmcforce.calculators import QMC
from support.references import misses, molecular_values, triclinic_h4, triclinic_h4_values

BARE = {"mean_field": "hf", "jastrow": False, "optimize": "none", "seed": 1}
CCECP = {"basis": "ccecp-cc-pvdz", "ecp": "ccecp"}


def _squeezed(symbols, length):
    """Far from the minimum, so that the forces are many times their errors."""
    return Atoms(symbols, [[0, 0, 0], length * np.array([0.48, 0.6, 0.64])])


@pytest.mark.parametrize(
    ("atoms", "system", "error"),
    [
        (_squeezed("OH", 0.8), CCECP | {"spin": 1}, 0.2),
        (_squeezed("ClH", 1.05), CCECP, 0.15),
        (_squeezed("LiH", 1.0), {"basis": "cc-pvdz", "ecp": None}, 0.12),
        (_squeezed("H2", 0.7), {"basis": "cc-pvtz", "charge": 1, "spin": 1}, 0.02),
    ],
    ids=["radical", "second row", "all-electron", "one electron"],
)
def test_molecules(atoms, system, error):
    atoms.calc = QMC(target_force_error=error, **system, **BARE)
    atoms.get_forces()
    results, exact = atoms.calc.results, molecular_values(atoms, **system)
    assert max(misses(results, exact).values()) < 4
    assert np.abs(exact["forces"]).max() > 20 * error
    assert 0.8 * error < np.sqrt(np.mean(results["forces_error"] ** 2)) <= error
    assert results["forces_approximation"] == ""


def test_a_triclinic_cell():
    atoms, exact = triclinic_h4(), triclinic_h4_values((0, 0, 0))
    atoms.calc = QMC(basis="6-31g", target_force_error=0.1, **BARE)
    atoms.get_stress()
    results = atoms.calc.results
    assert max(misses(results, exact).values()) < 4
    assert np.abs(exact["stress"]).max() > 20 * results["stress_error"].max()
    errors = np.append(results["forces_error"], results["stress_error"])
    np.testing.assert_allclose(np.diag(results["forces_stress_covariance"]), errors**2)
    np.testing.assert_array_equal(results["forces_stress_covariance"][:12, :12], results["forces_covariance"])
