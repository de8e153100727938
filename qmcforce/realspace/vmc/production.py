"""Sample until the requested error, number of samples or time is reached."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce.errors import RunError
from qmcforce.estimates.goal import Goal, force_error
from qmcforce.kernels.lanes import WIDTH
from qmcforce.realspace.model import Model
from qmcforce.realspace.sampling.pack import Batch, Measure
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.energy import EnergySums, Estimate, parameter_allowance
from qmcforce.realspace.vmc.response_sampler import RespondingSampler
from qmcforce.realspace.vmc.structure_factor import WAVES, StructureFactorSums
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress

# An error bar from fewer samples is too rough to stop by.
_FEWEST_SAMPLES, _FEWEST_STEPS = 256, 8


class Source(Protocol):
    """Walkers that take steps together, and all that they have measured."""

    team: Team
    counted: np.ndarray  # (twists, threads, walkers) 1 where a walker's samples are wanted
    fewest_steps: int
    steps_per_round: int

    def advance(self, steps: int) -> None: ...
    def estimate(self) -> Estimate: ...
    def structure_factor(self) -> np.ndarray: ...
    def blocking(self) -> np.ndarray: ...


def production_measure(model: Model, with_forces: bool) -> tuple[Measure, int]:
    """What to record, and how many derivatives that makes."""
    n_waves = min(WAVES, len(model.hamiltonian.coulomb.wave_weights))
    n_slopes = 3 * len(model.system.symbols) + 6 if with_forces else 0
    return Measure(slopes=with_forces, density_waves=n_waves), n_slopes


class Tally:
    """The source for variational sampling of one wavefunction."""

    def __init__(self, sampler: Sampler, with_forces: bool) -> None:
        self._sampler, self.team, weights = sampler, sampler.team, sampler.parameters.twist_weights
        self.measure, n_slopes = production_measure(sampler.model, with_forces)
        self.counted = np.ones((len(weights), sampler.threads, WIDTH))
        self.fewest_steps = max(_FEWEST_STEPS, math.ceil(_FEWEST_SAMPLES / sampler.samples_per_step))
        self.steps_per_round = sampler.steps_per_round
        self.parameter_samples = np.inf
        self._energies = EnergySums(weights, sampler.threads, n_slopes)
        self._densities = StructureFactorSums(weights, sampler.threads, self.measure.density_waves)
        self._response = (
            sampler.new_sums() if with_forces and isinstance(sampler, RespondingSampler) else None
        )

    def add(self, twist: int, thread: int, batch: Batch) -> None:
        self._energies.add(twist, thread, batch, self.counted[twist, thread])
        if self.measure.density_waves:
            self._densities.add(twist, thread, batch)
        if self._response:
            self._response.add(thread, batch, self.counted[twist, thread])

    def advance(self, steps: int) -> None:
        self._sampler.run(steps, self.measure, self.add)

    def estimate(self) -> Estimate:
        """Cheap enough for every look at the errors. Its forces may still lack the orbitals' response."""
        frozen, allowance = self._frozen_estimate()
        return self._response.forecast(frozen, allowance, self.team) if self._response else frozen

    def final_estimate(self) -> Estimate:
        frozen, allowance = self._frozen_estimate()
        return (self._response and self._response.corrected(frozen, allowance, self.team)) or frozen

    def _frozen_estimate(self) -> tuple[Estimate, float]:
        estimate = self._energies.estimate(self.team, self.parameter_samples)
        return estimate, parameter_allowance(estimate.samples, self.parameter_samples)

    def blocking(self) -> np.ndarray:
        return self._energies.blocking(self.team)

    def twist_energies(self) -> np.ndarray:
        return self._energies.twist_energies(self.team)

    def structure_factor(self) -> np.ndarray:
        return self._densities.estimate(self._sampler.model.system.n_electrons, self.team)


@dataclass(frozen=True, eq=False)
class Production:
    estimate: Estimate
    structure_factor: np.ndarray
    timed_out: bool
    blocking: np.ndarray  # see `EnergySums.blocking`


def produce(
    sampler: Sampler,
    goal: Goal,
    progress: Progress,
    begun: Tally | None = None,
    parameter_samples: float = np.inf,
) -> Production:
    """`begun` holds samples of this same wavefunction that count towards the goal."""
    tally = begun or Tally(sampler, goal.with_forces)
    tally.parameter_samples = parameter_samples
    return sample_until(tally, goal, progress, begun is not None, tally.final_estimate)


def sample_until(
    source: Source,
    goal: Goal,
    progress: Progress,
    begun: bool = False,
    final_estimate: Callable[[], Estimate] | None = None,
) -> Production:
    """Where the source's own estimate is provisional, `final_estimate` gives the one to stop by."""
    team, started = source.team, time.monotonic()
    least = goal.samples or source.fewest_steps * source.counted.size * team.size

    def samples_needed(estimate: Estimate) -> float:
        if not (np.isfinite(estimate.values).all() and np.isfinite(estimate.errors).all()):
            raise RunError(
                "Sampling gave an energy or a force that is not finite: check the geometry and the basis"
            )
        return max(goal.samples_needed(estimate), least)

    if not begun:
        _advance(source, least, exactly=goal.samples is not None)
    while True:
        estimate = source.estimate()
        done, needed = estimate.samples, samples_needed(estimate)
        late = done < needed and team.broadcast(time.monotonic() - started > goal.seconds)
        if final_estimate and (done >= needed or late):
            estimate = final_estimate()
            needed = samples_needed(estimate)
        progress.update(done / needed, _status(estimate))
        if done >= needed or late:
            return Production(estimate, source.structure_factor(), done < needed, source.blocking())
        if done < least:
            _advance(source, least - done, exactly=goal.samples is not None)
        else:
            # The estimate of what remains is noisy, so only part of it is taken at once.
            _advance(source, min(max(0.7 * (needed - done), 0.03 * done), 3 * done), exactly=False)


def _advance(source: Source, samples: float, exactly: bool) -> None:
    """One round of at most `samples`, rounded up to whole steps unless `exactly`."""
    steps = (math.floor if exactly else math.ceil)(samples / (source.counted.size * source.team.size))
    if steps == 0:
        # Only some walkers of the last step count. They are dealt to the twists in turn.
        n_twists, n_local = len(source.counted), source.counted[0].size
        turns = (source.team.rank * n_local + np.arange(n_local)) * n_twists + np.arange(n_twists)[:, None]
        source.counted[...] = (turns < samples).reshape(source.counted.shape)
    source.advance(min(max(steps, 1), source.steps_per_round))


def _status(estimate: Estimate) -> str:
    energy = f"energy ± {estimate.errors[0] * Hartree:.2g} eV"
    forces = f", forces ± {force_error(estimate) * Hartree / Bohr:.2g} eV/Å"
    return energy + forces if len(estimate.errors) > 1 else energy
