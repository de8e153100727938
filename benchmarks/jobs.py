"""What `benchmarks.release` times, in a process of its own. It uses only what the release has too.

It takes a job's name, a structure file and the job's keywords as JSON, and prints its figures as JSON.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import ase.io
import numpy as np
from ase import Atoms, units
from threadpoolctl import threadpool_limits

from qmcforce import meanfield
from qmcforce.calculators import QMC
from qmcforce.dynamics import PIOUD, SecondOrderLangevin
from qmcforce.settings import Settings
from qmcforce.system import System

PHASES = ("mean_field", "equilibration", "optimisation", "sampling")
TIMESTEP, BEADS, QMC_EVERY = 0.5, 16, 4


def timed(function: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def with_copy_of_calculator(atoms: Atoms, **changes: Any) -> Atoms:
    copy = atoms.copy()
    (copy.calc,) = atoms.calc.spawn(1)
    copy.calc.set(**changes)
    return copy


def cost_of_error(atoms: Atoms) -> float:
    """σ²t of the last result, in (eV/Å)² s."""
    return np.mean(atoms.calc.results["forces_error"] ** 2) * atoms.calc.diagnostics["seconds_sampling"]


def thermal(atoms: Atoms, temperature: float) -> dict[str, Any]:
    """Give the atoms momenta, and return what the integrators need."""
    rng = np.random.default_rng(0)
    widths = np.sqrt(atoms.get_masses() * units.kB * temperature)
    atoms.set_momenta(widths[:, None] * rng.standard_normal((len(atoms), 3)))
    return {"temperature_K": temperature, "rng": rng}


def later_steps(atoms: Atoms, temperature: float, steps: int) -> dict[str, float]:
    """The mean time by phase, after two steps to settle."""
    dynamics = SecondOrderLangevin(atoms, TIMESTEP * units.fs, **thermal(atoms, temperature))
    dynamics.run(2)
    rows = []
    for _ in range(steps):
        seconds, diagnostics = timed(dynamics.run, 1), atoms.calc.diagnostics
        phases = [diagnostics[f"seconds_{phase}"] for phase in PHASES]
        rows.append([seconds, *phases, atoms.calc.results["samples"]])
    return dict(zip(["step", *PHASES, "samples"], np.mean(rows, axis=0), strict=True))


def with_fewer_forces(atoms: Atoms, temperature: float) -> dict[str, float]:
    """A femtosecond with a reference, and a step of two rings whose centroids have the classical noise."""
    own = with_copy_of_calculator(atoms)
    split = {"reference": "lda", "qmc_every": QMC_EVERY}
    dynamics = SecondOrderLangevin(own, TIMESTEP * units.fs, **split, **thermal(own, temperature))
    dynamics.run(0)
    figures = {"femtosecond": timed(dynamics.run, 3 * QMC_EVERY) / (3 * QMC_EVERY * TIMESTEP)}
    error = atoms.calc.settings.target_force_error
    for name, factor, split in (
        ("ring", BEADS**0.5, {}),
        ("contracted", 1, {"reference": "lda", "contracted_beads": 1}),
    ):
        own = with_copy_of_calculator(atoms, target_force_error=factor * error)
        own.get_forces()
        ring = PIOUD(own, TIMESTEP / 2 * units.fs, beads=BEADS, **split, **thermal(own, temperature))
        ring.run(0)
        figures[name] = timed(ring.run, 2) / 2
    return figures


def trajectory(
    atoms: Atoms,
    settings: dict[str, Any],
    temperature: float = 0.0,
    steps: int = 0,
    energy_samples: int = 0,
    frozen_samples: int = 0,
    rings: bool = False,
) -> dict[str, float]:
    atoms.calc = QMC(threads=1, seed=0, **settings)
    figures = {"first": timed(atoms.get_forces), "cost": cost_of_error(atoms)}
    if steps:
        figures |= later_steps(with_copy_of_calculator(atoms), temperature, steps)
    if rings:
        figures |= with_fewer_forces(atoms, temperature)
    if frozen_samples:
        own = with_copy_of_calculator(atoms, optimize="none", orbital_response=False, samples=frozen_samples)
        own.get_forces()
        figures["frozen cost"] = cost_of_error(own)
    if energy_samples:
        own = with_copy_of_calculator(
            atoms, optimize="none", compute_forces=False, samples=energy_samples, threads=2
        )
        per_atom = 1e3 / units.Hartree / len(atoms)
        figures["energy"] = per_atom * own.get_potential_energy()
        figures["energy error"] = per_atom * own.calc.results["energy_error"]
    return figures


def mean_field(atoms: Atoms, temperature: float) -> dict[str, float]:
    """After each of three moves at thermal speed."""
    thermal(atoms, temperature)
    field, times = None, []
    for _ in range(4):
        started = time.perf_counter()
        field = meanfield.solve(System.from_atoms(atoms, Settings.create()), "lda", None, field)
        times.append(time.perf_counter() - started)
        atoms.positions += TIMESTEP * units.fs * atoms.get_velocities()
    return {"mean field": np.mean(times[1:])}


def compilation(atoms: Atoms) -> dict[str, float]:
    """What the first of two short runs takes more. The cache must be empty."""
    first, second = (timed(QMC(optimize="none", samples=64, threads=1).get_forces, atoms) for _ in range(2))
    return {"compilation": first - second}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = {own.__name__: own for own in (trajectory, mean_field, compilation)}[sys.argv[1]]
    with threadpool_limits(1):
        print(json.dumps(job(ase.io.read(sys.argv[2]), **json.loads(sys.argv[3]))))
