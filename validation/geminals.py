"""Geminal powers and Pfaffians: energies against published and exact ones, the path test, and dynamics."""

import sys
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.units import Hartree

from qmcforce.calculators import QMC
from qmcforce.dynamics import SecondOrderLangevin
from support.cases import chain, hydrogen
from validation import path
from validation.common import run_checks


def energy(atoms: Atoms, trial_error: float, error: float, **settings: Any) -> tuple[float, float]:
    """Optimise as for `trial_error`, and then sample to `error`. Both are in hartree."""
    calculator = QMC(compute_forces=False, target_energy_error=trial_error * Hartree, **settings)
    calculator.get_potential_energy(atoms)
    steps = calculator.diagnostics["optimisation_iterations"]
    if error < trial_error:
        calculator.set(optimize="none", optimize_basis=False, target_energy_error=error * Hartree)
    value, results = calculator.get_potential_energy(atoms) / Hartree, calculator.results
    print(
        f"{calculator.settings.ansatz} {value:.5f} ± {results['energy_error'] / Hartree:.5f} Ha, "
        f"variance {results['variance'] / Hartree**2:.4f}, {steps} steps",
        flush=True,
    )
    return value, results["energy_error"] / Hartree


def h10(spacing: float, published: float, trial_error: float, run: dict[str, Any], ansatz: str) -> bool:
    settings = {"ansatz": ansatz, "basis": "cc-pvtz", "jastrow_per_atom": True, **run}
    value, _ = energy(chain(10, spacing), trial_error, 2e-4, **settings)
    print(f"  TurboRVB {published}")
    return value < published + 1e-3


def dissociation(run: dict[str, Any]) -> bool:
    return abs(energy(chain(2, 10.0), 1e-4, 1e-4, ansatz="agp", basis="cc-pvtz", **run)[0] + 1) < 1e-3


def beryllium(run: dict[str, Any]) -> bool:
    ansatzes = ("sd", "agpn", "agp", "pfaffian")
    sd, _, agp, pfaffian = (energy(Atoms("Be"), 1e-3, 1e-3, ecp=None, ansatz=own, **run) for own in ansatzes)
    return sd[0] - agp[0] > 0.01 and pfaffian[0] - agp[0] < 2 * np.hypot(agp[1], pfaffian[1])


def pfaffian(atoms: Atoms, error: float, run: dict[str, Any]) -> bool:
    agp, whole = (energy(atoms, error, error, ansatz=own, **run) for own in ("agp", "pfaffian"))
    return whole[0] - agp[0] < 2 * np.hypot(agp[1], whole[1])


def dynamics(run: dict[str, Any]) -> bool:
    """After 40 steps the carried wavefunction is as good as a fresh one."""
    atoms, settings = (
        hydrogen(14, 1.4, seed=0, molecular=True),
        {"ansatz": "agp", "target_force_error": 0.3, **run},
    )
    atoms.calc, rng = QMC(**settings), np.random.default_rng(run["seed"])
    integrator = SecondOrderLangevin(
        atoms, 0.25 * units.fs, temperature_K=1500, friction=0.1 / units.fs, rng=rng
    )
    converged = [atoms.calc.diagnostics["optimisation_converged"] for _ in integrator.irun(40)]
    fresh, energies = QMC(**settings), []
    fresh.get_forces(atoms)
    for calculator in (atoms.calc, fresh):
        calculator.set(optimize="none", compute_forces=False, target_energy_error=0.07)
        energies.append(calculator.get_potential_energy(atoms))
    lag, error = np.subtract(*energies) / Hartree / 14, np.hypot(0.07, 0.07) / Hartree / 14
    print(
        f"{sum(converged)} of {len(converged)} steps converged; "
        f"carried less fresh {1e3 * lag:.2f} ± {1e3 * error:.2f} mHa per atom"
    )
    return all(converged) and lag < 1e-3


CHECKS = {
    # TurboRVB's values are those in Motta et al., PRX 7, 031059 (2017).
    "h10-sd": partial(h10, 1.8, -5.65201, 1e-3, ansatz="sd"),
    "h10-agp": partial(h10, 1.8, -5.65634, 4e-4, ansatz="agp"),
    "h10-agp-stretched": partial(h10, 3.2, -5.24373, 2e-4, ansatz="agp"),
    "h2": dissociation,
    "be": beryllium,
    "pfaffian-h4": partial(pfaffian, chain(4, 2.4), 4e-4),
    "pfaffian-n": partial(pfaffian, Atoms("N", magmoms=[3]), 1e-3),
    "path": lambda run: path.water(run | {"ansatz": "agp"}),
    "dynamics": dynamics,
}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
