"""Core time and samples that each optimiser needs to reach a given energy, and where it ends."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.units import Hartree
from scipy.optimize import isotonic_regression

from qmcforce.estimates.goal import Goal
from qmcforce.realspace.method import starting
from qmcforce.realspace.method.refinements import refined
from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.driver import OptimisationRecord, Optimiser
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.equilibration import equilibrate
from qmcforce.realspace.vmc.tally import produce
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from qmcforce.runtime.resources import library_threads
from qmcforce.settings import DECLARATIONS, Settings
from qmcforce.system import System
from support.cases import NAMES, case

_MARGINS = (0.02, 0.01)  # hartree above the lower of the final energies


class Run(NamedTuple):
    steps: np.ndarray  # (steps, 4) core seconds and samples so far, and the step's energy and error
    energy: float  # of the result, in hartree
    error: float
    variance: float
    report: OptimisationRecord
    sampler: Sampler


class _Clock(Progress):
    """The optimiser reports once after each step."""

    def __init__(self) -> None:
        super().__init__()
        self.report, self.readings, self._started = OptimisationRecord(), [], time.process_time()

    def update(self, *_: Any) -> None:
        self.readings.append((time.process_time() - self._started, self.report.samples))


def optimise(atoms: Atoms, final_samples: int, **given: Any) -> Run:
    """Optimise from the mean field on one core, and then measure the energy."""
    settings, team = Settings.create(**given), Team()
    model, (placing, moving) = (
        Model(System.from_atoms(atoms, settings)),
        np.random.SeedSequence(settings.seed).spawn(2),
    )
    twists = starting.choose_twists(model.system, settings, None)
    start = starting.start(model, settings, twists, None, 1, np.random.default_rng(placing), team)
    parameters = refined(start.parameters, model, settings, None)[0]
    sampler = Sampler(model, parameters, start.ensembles, 3, moving, ThreadPoolExecutor(1), team)
    sampler.prepare(lambda: None)
    equilibrate(sampler, Progress(), fresh=True)
    clock = _Clock()
    optimiser = Optimiser(
        sampler, Goal.from_settings(settings, len(atoms)), clock, orbitals=True, method=settings.optimizer
    )
    clock.report = optimiser.report
    optimum = optimiser.run(OptimisationRecord(), None)
    equilibrate(sampler, Progress(), fresh=True)
    final = produce(sampler, Goal(False, np.inf, np.inf, final_samples, np.inf), Progress()).estimate
    steps = np.hstack([clock.readings, np.array(optimum.history)[:, :2] / Hartree])
    return Run(steps, final.energy.value, final.energy.error, final.variance, optimum.report, sampler)


def cost_to_reach(runs: list[Run], energy: float) -> str:
    """One step's energy is noisy, so those of all runs are fitted by a curve that only falls."""
    steps = np.vstack([run.steps for run in runs])
    steps = steps[np.argsort(steps[:, 1], kind="stable")]
    fit = isotonic_regression(steps[:, 2], weights=steps[:, 3] ** -2, increasing=False).x
    if fit[-1] > energy:
        return "not reached"
    samples = steps[np.argmax(fit <= energy), 1]
    seconds = np.mean([np.interp(samples, run.steps[:, 1], run.steps[:, 0]) for run in runs])
    return f"{seconds:.1f} s, {samples:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["water", "h14"], help=f"any of: {', '.join(NAMES)}")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each optimiser")
    parser.add_argument("--final-samples", type=int, default=40_000, help="for the energy of each result")
    parser.add_argument("--force-error", type=float, default=0.1, help="in eV/Å; it sets the effort")
    arguments = parser.parse_args()
    margins = " | ".join(f"To within {1e3 * margin:.0f} mHa" for margin in _MARGINS)
    print(f"| Case | Optimiser | {margins} | Whole run | Final energy, Ha | Converged |\n" + "|---" * 7 + "|")
    for name in arguments.cases:
        runs = {
            method: [
                optimise(
                    case(name),
                    arguments.final_samples,
                    optimizer=method,
                    seed=seed,
                    target_force_error=arguments.force_error,
                )
                for seed in range(arguments.seeds)
            ]
            for method in DECLARATIONS["optimizer"].kind.choices
        }
        finals = {method: np.mean([run.energy for run in own]) for method, own in runs.items()}
        for method, own in runs.items():
            costs = " | ".join(cost_to_reach(own, min(finals.values()) + margin) for margin in _MARGINS)
            seconds, samples = np.mean([run.steps[-1, :2] for run in own], axis=0)
            error = np.linalg.norm([run.error for run in own]) / len(own)
            converged = sum(run.report.converged for run in own)
            print(
                f"| {name} | {method} | {costs} | {seconds:.1f} s, {samples:,.0f} | "
                f"{finals[method]:.4f} ± {error:.4f} | {converged} of {len(own)} |",
                flush=True,
            )


if __name__ == "__main__":
    with library_threads(1):
        main()
