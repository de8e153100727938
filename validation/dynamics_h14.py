"""Dense hydrogen at 1500 K, with force noise that supplies half the friction.

Is the temperature right, and wrong without the covariance? Does the wavefunction that is carried along
keep up with a fresh optimisation, and what does it save? How correlated is the force error?
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.io import read
from scipy.stats import chi2

from qmcforce.dynamics import SecondOrderLangevin

TEMPERATURE, FORCE_ERROR = 1500.0, 1.0
# A long step doubles the noise's friction, and so quarters the steps that a given error takes.
TIMESTEP, FRICTION = 1.0 * units.fs, 0.036 / units.fs
ENERGY_TOLERANCE = 1e-3 * units.Hartree  # per atom


def qmc(**keywords: Any) -> Any:
    from qmcforce.calculators import QMC

    return QMC(**keywords)


class WithoutCovariance(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, inner: Any) -> None:
        super().__init__()
        self.inner = inner

    def calculate(self, atoms: Atoms, properties: Any, system_changes: Any) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results = {"forces": self.inner.get_forces(atoms), "energy": self.inner.results["energy"]}


def fourteen_atoms() -> Atoms:
    """At r_s = 1.4: a shaken bcc lattice with two vacancies."""
    edge = 1.4 * units.Bohr * (14 * 4 * np.pi / 3) ** (1 / 3)
    atoms = bulk("H", "bcc", a=edge / 2, cubic=True).repeat(2)
    del atoms[[0, 11]]
    atoms.rattle(0.1, seed=1)
    return atoms


def langevin(atoms: Atoms, friction: float, rng: np.random.Generator) -> SecondOrderLangevin:
    return SecondOrderLangevin(
        atoms, TIMESTEP, temperature_K=TEMPERATURE, friction=friction, rng=rng, fixcm=True
    )


def error_of_mean(series: np.ndarray) -> float:
    """From the autocovariance, summed over the time in which friction alone forgets the energy twice."""
    deviations, window = series - series.mean(), min(round(1 / (FRICTION * TIMESTEP)), len(series) // 4)
    lags = [deviations[: len(series) - lag] @ deviations[lag:] for lag in range(window + 1)]
    # Subtracting the mean removes the share (2 window + 1) / n of the sum.
    summed = (2 * sum(lags) - lags[0]) / (len(series) - 2 * window - 1)
    return float(np.sqrt(max(summed, lags[0] / len(series)) / len(series)))


def thermostat(atoms: Atoms, arguments: argparse.Namespace, folder: Path, rng: Any) -> dict[str, Any]:
    """Runs until the temperature is known to 5%, saving the wavefunction now and then."""
    langevin(atoms, 5 * FRICTION, rng).run(arguments.equilibration)
    dynamics, temperatures, force_squares, noises, snapshots = langevin(atoms, FRICTION, rng), [], [], [], []
    started = time.process_time()
    for _ in dynamics.irun(arguments.max_steps):
        results, step = dynamics.results, dynamics.nsteps
        temperatures.append(dynamics.get_temperature())
        noises.append(np.trace(results["forces_covariance"]) / dynamics.degrees_of_freedom)
        force_squares.append(np.sum(results["forces"] ** 2) / dynamics.degrees_of_freedom - noises[-1])
        if step and step % arguments.interval == 0:
            atoms.calc.save(folder / f"{step}.h5")
            snapshots.append((step, atoms.copy(), results))
            mean, error = np.mean(temperatures), error_of_mean(np.array(temperatures))
            print(f"  step {step}: {mean:.0f} ± {error:.0f} K", flush=True)
            if step >= arguments.min_steps and error < 0.05 * TEMPERATURE:
                break
    mass_kT = atoms.get_masses()[0] * units.kB * TEMPERATURE
    return {
        "temperatures": np.array(temperatures),
        # The mean of ω² is ⟨F²⟩ / (m kT).
        "step_factor": 1 / (1 - np.mean(force_squares) / mass_kT * TIMESTEP**2 / 4),
        "noise_friction": TIMESTEP * np.mean(noises) / (2 * mass_kT),
        "snapshots": snapshots[-arguments.snapshots :],
        "seconds": (time.process_time() - started) / dynamics.nsteps,
    }


def check_temperature(run: dict[str, Any], atoms: Atoms, withheld_steps: int, rng: Any) -> bool:
    temperatures, expected = run["temperatures"], TEMPERATURE * run["step_factor"]
    mean, error = temperatures.mean(), error_of_mean(temperatures)
    share = run["noise_friction"] / (run["noise_friction"] + FRICTION)
    print(
        f"temperature {mean:.0f} ± {error:.0f} K, expected {expected:.0f} K; "
        f"noise gives {share:.0%} of the friction"
    )
    blind = atoms.copy()
    blind.calc = WithoutCovariance(atoms.calc.spawn(1)[0])
    dynamics = langevin(blind, FRICTION, rng)
    heated = np.array([dynamics.get_temperature() for _ in dynamics.irun(withheld_steps)])[
        withheld_steps // 3 :
    ]
    chance = error * np.sqrt(len(temperatures) / len(heated))
    print(f"covariance withheld: {heated.mean():.0f} K, where chance gives {expected:.0f} ± {chance:.0f} K")
    return bool(
        error < 0.05 * TEMPERATURE
        and abs(mean - expected) < 3 * error
        and heated.mean() > expected + 3 * chance
    )


def report_correlation(atoms: Atoms, repeats: int) -> None:
    """The true force is constant if the atoms all but stand still, so what varies is the error."""
    forces, variances = [], []
    for repeat in range(repeats):
        atoms.positions[0, 0] += 1e-4 * (-1) ** repeat
        forces.append(atoms.get_forces().ravel())
        variances.append(np.mean(atoms.calc.results["forces_error"] ** 2))
    errors = np.array(forces) - np.mean(forces, axis=0)
    variance = np.mean(errors**2)
    # Subtracting the mean lowers each correlation by about 1 / repeats.
    lags = [np.mean(errors[:-lag] * errors[lag:]) / variance + 1 / repeats for lag in (1, 2, 3)]
    ratio = np.sqrt(variance * repeats / (repeats - 1) / np.mean(variances))
    print(
        f"force error at rest: correlation {', '.join(f'{value:.2f}' for value in lags)} after 1, 2, 3 steps "
        f"(± {errors.size**-0.5:.2f}); scatter / error bar {ratio:.2f}"
    )


def check_snapshots(run: dict[str, Any], folder: Path, seed: int) -> bool:
    holds = True
    for step, atoms, carried in run["snapshots"]:
        precise = {"target_energy_error": len(atoms) * ENERGY_TOLERANCE / 6, "seed": seed + step}
        # The carried parameters, frozen, and sampled for longer than a step can afford.
        atoms.calc = qmc(wavefunction=folder / f"{step}.h5", optimize="none", compute_forces=False, **precise)
        energy, energy_error = atoms.get_potential_energy(), atoms.calc.results["energy_error"]
        atoms.calc = qmc(target_force_error=FORCE_ERROR / 3, **precise)
        miss, fresh = carried["forces"] - atoms.get_forces(), atoms.calc.results
        lag = (energy - fresh["energy"]) / len(atoms)
        lag_error = np.hypot(energy_error, fresh["energy_error"]) / len(atoms)
        reduced = np.mean(miss**2 / (carried["forces_error"] ** 2 + fresh["forces_error"] ** 2))
        freedom = miss.size - 3
        holds &= bool(abs(lag) < ENERGY_TOLERANCE and reduced < chi2.isf(0.001, freedom) / freedom)
        print(
            f"step {step}: carried − fresh = {lag / ENERGY_TOLERANCE:+.2f} ± "
            f"{lag_error / ENERGY_TOLERANCE:.2f} mHa per atom; forces χ² per component {reduced:.2f}",
            flush=True,
        )
    atoms = run["snapshots"][-1][1]
    atoms.calc = qmc(target_force_error=FORCE_ERROR, seed=seed)
    started = time.process_time()
    atoms.get_forces()
    print(
        f"a step costs {run['seconds']:.2f} CPU s, a start from scratch {time.process_time() - started:.1f}"
    )
    return holds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structure", help="a cell of hydrogen (default: 14 atoms at r_s = 1.4)")
    parser.add_argument("--equilibration", type=int, default=50, help="steps at five times the friction")
    parser.add_argument("--min-steps", type=int, default=300, help="fewer give an unreliable error bar")
    parser.add_argument("--max-steps", type=int, default=3000)
    parser.add_argument("--interval", type=int, default=50, help="steps between snapshots")
    parser.add_argument("--snapshots", type=int, default=2, help="how many of the last ones to check")
    parser.add_argument("--withheld-steps", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=40, help="evaluations for the error's correlation")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    atoms = fourteen_atoms() if arguments.structure is None else read(arguments.structure)
    atoms.calc = qmc(target_force_error=FORCE_ERROR, seed=arguments.seed)
    rng = np.random.default_rng([arguments.seed, 1])
    with tempfile.TemporaryDirectory() as folder:
        run = thermostat(atoms, arguments, Path(folder), rng)
        holds = check_temperature(run, atoms, arguments.withheld_steps, rng)
        report_correlation(atoms, arguments.repeats)
        holds &= check_snapshots(run, Path(folder), arguments.seed)
    return 0 if holds else 1


if __name__ == "__main__":
    raise SystemExit(main())
