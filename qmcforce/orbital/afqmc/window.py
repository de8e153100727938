"""A stretch of the walk, forwards and then backwards, for some islands of walkers on one thread.

Each island is combed on its own and keeps its total weight. So islands are independent within a window,
and each gives one block for the error bars.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qmcforce.orbital.afqmc.constraints import Constraint, Phaseless, comb
from qmcforce.orbital.afqmc.herd import Herd
from qmcforce.orbital.afqmc.propagator import TableAdjoint
from qmcforce.orbital.afqmc.stepper import Stepper
from qmcforce.orbital.afqmc.trials.base import TrialAdjoint
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity

INCIDENTS = ("capped_weights", "capped_energies", "capped_biases", "killed_walkers")


class SegmentRecord(NamedTuple):
    """What the way back needs of a segment: some steps, and then a measurement and a comb."""

    random_state: Any
    slopes: np.ndarray  # see `Phaseless.slopes`
    control_weights: np.ndarray  # (walkers, steps)
    control_terms: np.ndarray  # (walkers, steps) with those weights
    ends: np.ndarray  # the walkers before the comb
    parents: np.ndarray
    overflowed: np.ndarray


class Objective(NamedTuple):
    """Σ counted · (weight · (local energy − E) − strength · control), with E a fixed number."""

    counted: np.ndarray  # (measurements, walkers)
    mean: float  # E less the trial's energy
    strength: float


class WindowWalk:
    def __init__(
        self, stepper: Stepper, constraint: Constraint, herd: Herd, island: int, rng: np.random.Generator
    ) -> None:
        self._stepper, self._constraint, self._island, self._rng = stepper, constraint, island, rng
        self._propagator, self._trial, self._start = (
            stepper.propagator,
            stepper.propagator.trial,
            herd.walkers,
        )
        self.herd, self.last_weights = herd, np.ones(len(herd.walkers))
        self.checkpoints: list[SegmentRecord] = []
        self.incidents = np.zeros(len(INCIDENTS), int)

    def walk(self, segments: int, keep: bool, tick: Callable[[], None]) -> WindowWalk:
        """`keep` prepares for the way back. `tick` is called after each segment."""
        shape, kind = (segments, len(self._start)), complex if self._constraint.is_free else float
        # For each measurement. The energies are those above the trial's, and the controls have their weights.
        self.weights: np.ndarray = np.empty(shape, kind)
        self.energies: np.ndarray = np.empty(shape, kind)
        self.controls, self._is_capped = np.zeros(shape), np.zeros(shape, bool)
        for segment in range(segments):
            # A walker that meets a node overflows, and is killed.
            with np.errstate(all="ignore"):
                self._take_segment(segment, keep)
            tick()
        return self

    def _take_segment(self, segment: int, keep: bool) -> None:
        constraint, random_state = self._constraint, self._rng.bit_generator.state
        self._stepper.draw(self._rng)
        ends, moves = self._stepper.advance(self.herd.walkers)
        factors, phases, is_capped = constraint.reweighting(moves, self.herd.phases)
        energies = self._trial.excess_energies(ends)
        if (overflowed := ~np.isfinite(factors[:, -1] + energies)).any():
            ends[overflowed] = self._trial.fresh_walkers(1)
            for own in (factors, energies, *moves):
                own[overflowed] = 0
        is_dead = factors[:, -1] == 0
        self.herd = Herd(ends, np.where(is_dead, 0, phases))
        self.weights[segment] = self.last_weights * factors[:, -1]
        if constraint.is_free:
            self.energies[segment], self.last_weights = energies, self.weights[segment]
            return
        limits = constraint.reference - constraint.energy_cap, constraint.reference + constraint.energy_cap
        self.energies[segment] = np.clip(energies.real, *limits)
        self._is_capped[segment] = self.energies[segment] != energies.real
        counts = is_capped, self._is_capped[segment] & ~is_dead, moves.capped_biases, is_dead
        self.incidents += [np.count_nonzero(own) for own in counts]

        # A control's weight must not know of its own step. Near a node it would only add noise.
        before = np.column_stack([np.ones(len(factors)), factors[:, :-1]]) * (
            moves.control_sizes < self._propagator.control_limit
        )
        control_weights = before * self.last_weights[:, None] / (constraint.step * factors.shape[1])
        control_terms = control_weights * moves.controls
        self.controls[segment] = control_terms.sum(axis=1)

        by_island = self.weights[segment].reshape(-1, self._island)
        parents = comb(by_island, self._rng)
        self.herd, self.last_weights = self.herd.chosen(parents), by_island.mean(axis=1).repeat(self._island)
        if keep:
            control_weights[overflowed], slopes = 0, Phaseless.slopes(moves, is_capped)
            self.checkpoints.append(
                SegmentRecord(random_state, slopes, control_weights, control_terms, ends, parents, overflowed)
            )

    def sensitivities(
        self, objective: Objective, early: int, tick: Callable[[], None]
    ) -> Iterator[list[Sensitivity]]:
        """For each island, those of the objective.

        They come in two parts that add up: that of the Hamiltonian's action after the first `early`
        segments, and that of its action in them. Nothing in those may be counted.
        """
        trial, weights = self._trial, self.weights * objective.counted
        adjoints = [trial.zero_adjoint() for _ in range(weights.shape[1] // self._island)]
        first = int(np.argmax(objective.counted.any(axis=1)))
        measured = self._through_energies(weights[first:], first, adjoints)
        by_walkers, by_weights = np.zeros_like(measured[0]), np.zeros(weights.shape[1])
        for stop, start in ((len(weights), early), (early, 0)):
            adjoints = adjoints or [trial.zero_adjoint() for _ in range(weights.shape[1] // self._island)]
            sums = [TableAdjoint.zero(self._propagator.tables) for _ in adjoints]
            for segment in range(stop - 1, start - 1, -1):
                # A parent answers for all its children, in its place and in the logarithm of its weight.
                parents, of_children = self.checkpoints[segment].parents, by_walkers
                by_walkers = measured[segment - first] if segment >= first else np.zeros_like(of_children)
                eldest = np.flatnonzero(np.diff(parents, prepend=-1))
                by_walkers[parents[eldest]] += np.add.reduceat(of_children, eldest)
                by_weights = np.bincount(parents, by_weights, len(parents))
                by_weights += weights[segment] * (self.energies[segment] - objective.mean)
                by_controls = -objective.strength * objective.counted[segment]
                by_walkers, by_weights = self._through_segment(
                    segment, by_walkers, by_weights, by_controls, sums
                )
                tick()
            self._stepper.collect(sums)
            for by_tables, adjoint in zip(sums, adjoints, strict=True):
                self._propagator.pull_back(by_tables, adjoint)
            yield [trial.sensitivity(adjoint) for adjoint in adjoints]
            adjoints = []

    def _through_energies(self, weights: np.ndarray, first: int, adjoints: list[TrialAdjoint]) -> np.ndarray:
        """(measurements, walkers, electrons, N): the adjoints of the walkers as they were measured."""
        walkers, uncapped = (
            np.array([own.ends for own in self.checkpoints[first:]]),
            weights * ~self._is_capped[first:],
        )
        for index, adjoint in enumerate(adjoints):
            own = np.s_[:, index * self._island : (index + 1) * self._island]
            adjoint.energy += weights[own].sum()
            rows = walkers[own].reshape(-1, *walkers.shape[2:])
            walkers[own] = self._trial.pull_back_excess(rows, uncapped[own].ravel(), adjoint).reshape(
                walkers[own].shape
            )
        return walkers

    def _through_segment(
        self,
        segment: int,
        by_ends: np.ndarray,
        by_weights: np.ndarray,
        by_controls: np.ndarray,
        sums: list[TableAdjoint],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The adjoints of the walkers and of their weights' logarithms, at the segment's start."""
        here, before = self.checkpoints[segment], self.checkpoints[segment - 1]
        walkers = before.ends[before.parents] if segment else self._start.copy()
        walkers[here.overflowed] = self._trial.fresh_walkers(1)
        self._rng.bit_generator.state = here.random_state
        self._stepper.draw(self._rng)
        # A step's factor is in the weights of all later controls.
        so_far = by_controls[:, None] * here.control_terms.cumsum(axis=1)
        by_weights = by_weights + so_far[:, -1]
        seeds = np.dstack(
            [
                (by_weights[:, None] - so_far)[..., None] * here.slopes,
                by_controls[:, None] * here.control_weights,
            ]
        )
        by_offsets = -self._propagator.step * seeds[..., 1].real.reshape(len(sums), -1).sum(axis=1)
        for own, by_offset in zip(sums, by_offsets, strict=True):
            own.offset += by_offset
        return self._stepper.retrace(walkers, seeds, by_ends, sums), by_weights
