import dataclasses

import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Hartree

from qmcforce.calculators import QMC
from qmcforce.errors import QMCWarning
from qmcforce.realspace.optimize import driver
from qmcforce.realspace.optimize.parametrisation import Parametrisation
from support.references import molecular_values


def test_orbitals_alone_reach_the_hartree_fock_forces():
    """With no Jastrow factor the minimum is known. A mean field with no exchange starts far from it."""
    atoms = Atoms("HeH", [[0, 0, 0], [0, 0, 0.8]])
    system = {"basis": "6-31g", "charge": 1}
    exact, errors = molecular_values(atoms, **system), {}
    for optimize in ("none", "all"):
        calculator = QMC(
            mean_field="0.01*slater,",
            jastrow=False,
            optimize=optimize,
            target_force_error=0.04,
            seed=1,
            **system,
        )
        forces = calculator.get_forces(atoms)
        errors[optimize] = abs(forces - exact["forces"])[0, 2] / calculator.results["forces_error"][0, 2]
    assert errors["all"] < 4
    assert errors["none"] > 8


@pytest.mark.parametrize("when", [3, 8, 14])
def test_a_bad_step_is_taken_back(when, monkeypatch):
    honest, calls = Parametrisation.step, []

    def once_wild(parametrisation, *arguments):
        step = honest(parametrisation, *arguments)
        calls.append(step)
        wild = dataclasses.replace(step, change=0 * step.change + 2, squared_length=0.0)
        return wild if len(calls) == when else step

    monkeypatch.setattr(Parametrisation, "step", once_wild)
    calculator = QMC(target_force_error=0.2, seed=1)
    calculator.get_forces(molecule("H2"))
    assert calculator.diagnostics["optimisation_rejected_steps"] >= 1
    assert calculator.diagnostics["optimisation_converged"]
    assert calculator.results["variance"] / Hartree**2 < 0.03


def test_it_says_so_if_it_did_not_converge(monkeypatch):
    monkeypatch.setattr(driver, "_DAMPING", 1e-3)
    monkeypatch.setattr(driver, "_MOST_DESCENT_STEPS", 1)
    calculator = QMC(samples=500, seed=1)
    with pytest.warns(QMCWarning, match="did not converge"):
        calculator.get_forces(molecule("H2"))
    assert calculator.results["forces_approximation"] == "unconverged-optimisation"
