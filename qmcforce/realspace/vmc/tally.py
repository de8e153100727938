"""Variational sampling of one wavefunction, as a source for the stopping rule."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qmcforce.estimates.estimate import Columns, Estimate
from qmcforce.estimates.goal import Goal
from qmcforce.estimates.stopping import Sampled, sample_until
from qmcforce.realspace.sampling.pack import Batch, Measure
from qmcforce.realspace.sampling.sampler import Sampler, Sink
from qmcforce.realspace.vmc.accumulator import Accumulator
from qmcforce.realspace.vmc.energy import EnergySums, slope_columns
from qmcforce.realspace.vmc.lockstep import Lockstep
from qmcforce.realspace.vmc.parameter_noise import ParameterNoise
from qmcforce.realspace.vmc.structure_factor import StructureFactorSums
from qmcforce.runtime.progress import Progress

# Makes an accumulator for a further term of the forces, for the wavefunction that the sampler has just then.
ForceTerm = Callable[[Sampler, Columns], Accumulator]

_FEWEST_SAMPLES, _FEWEST_STEPS = 256, 8


class Tally(Lockstep):
    """A final estimate has the extras "structure_factor" and "blocking": see `EnergySums.blocking`."""

    def __init__(self, sampler: Sampler, with_forces: bool, force_terms: Sequence[ForceTerm] = ()) -> None:
        self._sampler, self.team, weights = sampler, sampler.team, sampler.parameters.twist_weights
        columns = slope_columns(len(sampler.model.system.symbols), with_forces)
        self._energies = EnergySums(weights, sampler.threads, columns, lanes=sampler.lanes)
        self._accumulators: list[Accumulator] = [StructureFactorSums(sampler)]
        self._accumulators += [term(sampler, columns) for term in force_terms if with_forces]
        self.measure = functools.reduce(
            lambda measure, own: own.widened(measure), self._accumulators, Measure(slopes=with_forces)
        )
        self.counted = np.ones((len(weights), sampler.threads, sampler.lanes))
        self.fewest_steps = max(_FEWEST_STEPS, math.ceil(_FEWEST_SAMPLES / sampler.samples_per_step))
        self.steps_per_round = sampler.steps_per_round
        self.parameter_noise = ParameterNoise()

    def take_steps(
        self, steps: int, measure: Measure | None = None, listener: Sink | None = None, settle: int = 0
    ) -> None:
        """A `listener` gets each batch too. It may need a wider `measure` than the tally's own."""

        def add(twist: int, thread: int, batch: Batch) -> None:
            self._energies.add(twist, thread, batch, self.counted[twist, thread])
            for accumulator in self._accumulators:
                accumulator.add(twist, thread, batch, self.counted[twist, thread])
            if listener:
                listener(twist, thread, batch)

        longest = min(accumulator.longest_batch(steps) for accumulator in self._accumulators)
        self._sampler.run(steps, measure or self.measure, add, settle, longest)

    def estimate(self, final: bool = False) -> Estimate:
        estimate = self._energies.estimate(self.team)
        if final:
            estimate = replace(estimate, extras={"blocking": self._energies.blocking(self.team)})
        for accumulator in self._accumulators:
            estimate = accumulator.amended(estimate, self.team, final)
        return self.parameter_noise.added_to(estimate)

    def twist_energies(self) -> np.ndarray:
        return self._energies.twist_energies(self.team)


def produce(
    sampler: Sampler,
    goal: Goal,
    progress: Progress,
    begun: Tally | None = None,
    parameter_noise: ParameterNoise | None = None,
    force_terms: Sequence[ForceTerm] = (),
) -> Sampled:
    """`begun` holds samples of this same wavefunction that count towards the goal."""
    tally = begun or Tally(sampler, goal.with_forces, force_terms)
    tally.parameter_noise = parameter_noise or ParameterNoise()
    return sample_until(tally, goal, sampler.team, progress, begun is not None)
