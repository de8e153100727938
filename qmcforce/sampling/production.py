"""Sample a fixed wavefunction until the requested error, number of samples or time is reached."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce.errors import RunError
from qmcforce.estimators.energy import EnergySums, Estimate
from qmcforce.estimators.structure_factor import WAVES, StructureFactorSums
from qmcforce.progress import Progress
from qmcforce.sampling.goal import Goal, force_error
from qmcforce.sampling.pack import Batch, Measure
from qmcforce.sampling.sampler import Sampler
from qmcforce.wavefunctions.lanes import WIDTH

# An error bar from fewer samples is too rough to stop by.
_FEWEST_SAMPLES, _FEWEST_STEPS = 256, 8


class Tally:
    """All that has been measured with one wavefunction."""

    def __init__(self, sampler: Sampler, with_forces: bool) -> None:
        weights, model = sampler.parameters.twist_weights, sampler.model
        n_waves = min(WAVES, len(model.hamiltonian.coulomb.wave_weights))
        self.measure = Measure(slopes=with_forces, density_waves=n_waves)
        self.energies = EnergySums(
            weights, sampler.threads, 3 * len(model.system.symbols) + 6 if with_forces else 0
        )
        self.densities = StructureFactorSums(weights, sampler.threads, n_waves)
        self.counted = np.ones((len(weights), sampler.threads, WIDTH))

    def add(self, twist: int, thread: int, batch: Batch) -> None:
        self.energies.add(twist, thread, batch, self.counted[twist, thread])
        if self.measure.density_waves:
            self.densities.add(twist, thread, batch)


@dataclass(frozen=True, eq=False)
class Production:
    estimate: Estimate
    structure_factor: np.ndarray
    timed_out: bool


def produce(
    sampler: Sampler,
    goal: Goal,
    progress: Progress,
    begun: Tally | None = None,
    parameter_samples: float = np.inf,
) -> Production:
    """`begun` holds samples of this same wavefunction that count towards the goal."""
    tally, team, started = begun or Tally(sampler, goal.with_forces), sampler.team, time.monotonic()
    least = goal.samples or max(_FEWEST_SAMPLES, _FEWEST_STEPS * sampler.samples_per_step)
    if begun is None:
        _advance(sampler, tally, least, exactly=goal.samples is not None)
    while True:
        estimate = tally.energies.estimate(team, parameter_samples)
        if not (np.isfinite(estimate.values).all() and np.isfinite(estimate.errors).all()):
            raise RunError(
                "Sampling gave an energy or a force that is not finite: check the geometry and the basis"
            )
        done, needed = estimate.samples, max(goal.samples_needed(estimate), least)
        progress.update(done / needed, _status(estimate))
        if done >= needed or team.broadcast(time.monotonic() - started > goal.seconds):
            structure_factor = tally.densities.estimate(sampler.model.system.n_electrons, team)
            return Production(estimate, structure_factor, timed_out=done < needed)
        if goal.samples is None:
            # The estimate of what remains is noisy, so only part of it is taken at once.
            _advance(sampler, tally, min(max(0.7 * (needed - done), 0.03 * done), 3 * done), exactly=False)
        else:
            _advance(sampler, tally, goal.samples - done, exactly=True)


def _advance(sampler: Sampler, tally: Tally, samples: float, exactly: bool) -> None:
    """One round of at most `samples`, rounded up to whole steps unless `exactly`."""
    steps = (math.floor if exactly else math.ceil)(samples / sampler.samples_per_step)
    if steps == 0:
        # Only some walkers of the last step count. They are dealt to the twists in turn.
        n_twists, n_local = len(sampler.ensembles), sampler.threads * WIDTH
        turns = (sampler.team.rank * n_local + np.arange(n_local)) * n_twists + np.arange(n_twists)[:, None]
        tally.counted[...] = (turns < samples).reshape(tally.counted.shape)
    sampler.run(min(max(steps, 1), sampler.steps_per_round), tally.measure, tally.add)


def _status(estimate: Estimate) -> str:
    energy = f"energy ± {estimate.errors[0] * Hartree:.2g} eV"
    forces = f", forces ± {force_error(estimate) * Hartree / Bohr:.2g} eV/Å"
    return energy + forces if len(estimate.errors) > 1 else energy
