"""Run an optimiser, and record the cost and the energy of each step."""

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
from qmcforce.settings import Settings
from qmcforce.system import System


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
