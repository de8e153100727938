"""The wavefunction's options through the calculator. Statistical tests allow 4σ."""

from unittest import mock

import numpy as np
import pytest
from ase.units import Bohr, Hartree

from qmcforce.calculators import QMC
from qmcforce.errors import InputError
from qmcforce.realspace.optimize import linear, reconfiguration
from support.cases import case, chain
from support.references import H2_SLOPES

EVERYTHING = {"basis": "slater-dz", "jastrow_per_atom": True, "optimize_basis": True, "optimizer": "linear"}


def _stored(calculator):
    return calculator.get_state()["wavefunction"]["parameters"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """H2 optimised at 1.98 bohr, and carried to 2."""
    calculator, path = (
        QMC(target_force_error=0.065, seed=1, threads=1, **EVERYTHING),
        tmp_path_factory.mktemp("h2") / "h2.h5",
    )
    for bond in (1.98, 2.0):
        calculator.get_forces(chain(2, bond))
    calculator.save(path)
    return calculator, path


def test_the_carried_wavefunction_has_the_exact_force(saved):
    calculator, _ = saved
    slope, error = (calculator.results[name][0, 2] * Bohr / Hartree for name in ("forces", "forces_error"))
    assert calculator.diagnostics["carried"] and calculator.diagnostics["optimisation_iterations"] <= 8
    assert calculator.results["forces_approximation"] == ""
    assert abs(slope - H2_SLOPES[2.0]) < 4 * error < 0.01
    assert np.abs(_stored(calculator)["basis"]["H"][:, 0] - [0.8, 1.4, 1.7]).max() > 0.01


def test_the_file_holds_the_basis_and_the_per_atom_terms(saved):
    first, second = saved[0], QMC(wavefunction=saved[1], optimize="none", samples=20_000, seed=2)
    energy, error = second.get_potential_energy(chain(2, 2.0)), second.results["energy_error"]
    assert abs(energy - first.results["energy"]) < 4 * np.hypot(error, first.results["energy_error"])
    np.testing.assert_array_equal(_stored(second)["basis"]["H"], _stored(first)["basis"]["H"])
    np.testing.assert_array_equal(*(_stored(own)["jastrow"]["coefficients"] for own in (first, second)))


def test_lrdmc_from_it_is_exact(saved):
    calculator = QMC(
        wavefunction=saved[1], optimize="none", method="lrdmc", compute_forces=False, samples=200_000, seed=1
    )
    energy, error = calculator.get_potential_energy(chain(2, 2.0)), calculator.results["energy_error"]
    assert abs(energy / Hartree + 1.138133) < 4 * error / Hartree < 0.003


@pytest.mark.parametrize("name", ["sr", "linear"])
def test_the_optimiser_is_the_one_asked_for(name):
    """Each is known by the eigenvalue problem that it solves."""
    with (
        mock.patch.object(reconfiguration, "_modes", wraps=reconfiguration._modes) as modes,
        mock.patch.object(linear, "stable_root", wraps=linear.stable_root) as root,
    ):
        QMC(optimizer=name, samples=500, seed=1).get_potential_energy(chain(2, 1.4))
    assert {"sr": modes.called, "linear": root.called} == {"sr": False, "linear": False, name: True}


def test_refusals(saved, tmp_path):
    with pytest.raises(InputError, match="cannot be exported"):
        saved[0].export_trexio(tmp_path / "orbitals.h5")
    with pytest.raises(InputError, match="jastrow_per_atom needs"):
        QMC(jastrow_per_atom=True).get_forces(case("h54"))
    with pytest.raises(InputError, match="optimizer belongs to"):
        QMC(optimizer="linear", optimize="none")
