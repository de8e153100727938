"""A stretch of the walk, forwards and then backwards, for some islands of walkers on one thread.

Each island is combed on its own and keeps its total weight. So islands are independent within a window,
and each gives one block for the error bars.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qmcforce.orbital.afqmc.constraints import Constraint, Phaseless, comb
from qmcforce.orbital.afqmc.propagator import Propagator, TableAdjoint
from qmcforce.orbital.afqmc.stepper import Stepper
from qmcforce.orbital.afqmc.trials.base import TrialAdjoint
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity
from qmcforce.runtime.parallel import Team
from qmcforce.store.tree import Tree

INCIDENTS = ("capped_weights", "capped_energies", "capped_biases", "killed_walkers")


class Herd(NamedTuple):
    """Walkers of equal weight."""

    walkers: np.ndarray
    phases: np.ndarray

    def chosen(self, indices: Any) -> Herd:
        return Herd(self.walkers[indices], self.phases[indices])

    def resized(self, count: int) -> Herd:
        """Walkers that are used twice soon part ways."""
        return self.chosen(np.arange(count) * len(self.phases) // count)

    def to_tree(self, team: Team) -> Tree:
        return {name: np.concatenate(team.gather(own)) for name, own in self._asdict().items()}

    @classmethod
    def from_tree(cls, tree: Tree, team: Team) -> Herd:
        """This rank's share."""
        whole = cls(tree["walkers"], tree["phases"])
        whole = whole.resized(max(len(whole.phases), team.size))
        return whole.chosen(team.share(len(whole.phases)))


class Checkpoint(NamedTuple):
    """A segment's steps, which end with a measurement and a comb."""

    random_state: Any
    slopes: np.ndarray  # see `Phaseless.slopes`
    ends: np.ndarray  # the walkers before the comb
    parents: np.ndarray


class Passage:
    """Making one takes the walkers forwards. `tick` is called after each segment."""

    def __init__(
        self,
        propagator: Propagator,
        stepper: Stepper,
        constraint: Constraint,
        herd: Herd,
        island: int,
        segments: int,
        rng: np.random.Generator,
        tick: Callable[[], None],
        keep: bool = False,
    ) -> None:
        self._propagator, self._stepper, self._start = propagator, stepper, herd.walkers
        self._island, self._rng = island, rng
        self.checkpoints: list[Checkpoint] = []
        self.incidents = np.zeros(len(INCIDENTS), int)
        shape, kind = (segments, len(herd.walkers)), complex if constraint.is_free else float
        # At each measurement. The energies are those above the trial's.
        self.weights: np.ndarray = np.empty(shape, kind)
        self.energies: np.ndarray = np.empty(shape, kind)
        self._is_capped = np.zeros(shape, bool)
        self.herd, self.last_weights = herd, np.ones(len(herd.walkers))
        for segment in range(segments):
            # A walker that meets a node overflows, and is killed.
            with np.errstate(all="ignore"):
                self._take_segment(segment, constraint, keep)
            tick()

    def _take_segment(self, segment: int, constraint: Constraint, keep: bool) -> None:
        random_state = self._rng.bit_generator.state
        self._stepper.draw(self._rng)
        ends, moves = self._stepper.advance(self.herd.walkers)
        factors, phases, is_capped = constraint.reweighting(moves, self.herd.phases)
        energies = self._propagator.trial.excess_energies(ends)
        is_dead = ~(np.isfinite(factors) & np.isfinite(energies)) | (factors == 0)
        if is_dead.any():
            ends[is_dead] = self._propagator.trial.fresh_walkers(1)
            factors[is_dead], energies[is_dead], phases = 0, 0, np.where(is_dead, 0, phases)
        self.herd, self.weights[segment] = Herd(ends, phases), self.last_weights * factors
        if constraint.is_free:
            self.energies[segment], self.last_weights = energies, self.weights[segment]
            return
        limits = constraint.reference - constraint.energy_cap, constraint.reference + constraint.energy_cap
        self.energies[segment] = np.clip(energies.real, *limits)
        self._is_capped[segment] = self.energies[segment] != energies.real
        counts = is_capped, self._is_capped[segment], moves.capped_biases, is_dead
        self.incidents += [np.count_nonzero(own) for own in counts]

        by_island = self.weights[segment].reshape(-1, self._island)
        parents = comb(by_island, self._rng)
        self.herd, self.last_weights = self.herd.chosen(parents), by_island.mean(axis=1).repeat(self._island)
        if keep:
            slopes = np.where(is_dead[:, None, None], 0, Phaseless.slopes(moves, is_capped))
            self.checkpoints.append(Checkpoint(random_state, slopes, ends, parents))

    def sensitivities(
        self, counted: np.ndarray, mean: float, early: int, tick: Callable[[], None]
    ) -> Iterator[list[Sensitivity]]:
        """For each island, those of Σ weight · (local energy − E) over the `counted` measurements.

        E is fixed, `mean` above the trial's energy. They come in two parts that add up: that of the
        Hamiltonian's action after the first `early` segments, and that of its action in them.
        """
        trial, weights = self._propagator.trial, self.weights * counted
        adjoints = [trial.zero_adjoint() for _ in range(weights.shape[1] // self._island)]
        first = int(np.argmax(counted.any(axis=1)))
        measured = self._through_energies(weights[first:], first, adjoints)
        by_walkers, by_weights = np.zeros_like(measured[0]), np.zeros(weights.shape[1])
        for stop, start in ((len(weights), early), (early, 0)):
            sums = [TableAdjoint.zero(self._propagator.tables) for _ in adjoints]
            for segment in range(stop - 1, start - 1, -1):
                # A parent answers for all its children, in its place and in its weight.
                parents, of_children = self.checkpoints[segment].parents, by_walkers
                by_walkers = measured[segment - first] if segment >= first else np.zeros_like(of_children)
                eldest = np.flatnonzero(np.diff(parents, prepend=-1))
                by_walkers[parents[eldest]] += np.add.reduceat(of_children, eldest)
                by_weights = np.bincount(parents, by_weights, len(parents))
                by_weights += weights[segment] * (self.energies[segment] - mean)
                by_walkers = self._through_segment(segment, by_walkers, by_weights, sums)
                tick()
            self._stepper.collect(sums)
            for by_tables, adjoint in zip(sums, adjoints, strict=True):
                self._propagator.pull_back(by_tables, adjoint)
            yield [trial.sensitivity(adjoint) for adjoint in adjoints]
            adjoints = [trial.zero_adjoint() for _ in adjoints]

    def _through_energies(self, weights: np.ndarray, first: int, adjoints: list[TrialAdjoint]) -> np.ndarray:
        """(measurements, walkers, electrons, N): the adjoints of the walkers as they were measured."""
        walkers = np.array([own.ends for own in self.checkpoints[first:]])
        for index, adjoint in enumerate(adjoints):
            own = np.s_[:, index * self._island : (index + 1) * self._island]
            adjoint.energy += weights[own].sum()
            uncapped, rows = (
                weights[own] * ~self._is_capped[first:][own],
                walkers[own].reshape(-1, *walkers.shape[2:]),
            )
            bars = self._propagator.trial.pull_back_excess(rows, uncapped.ravel(), adjoint)
            walkers[own] = bars.reshape(walkers[own].shape)
        return walkers

    def _through_segment(
        self, segment: int, by_ends: np.ndarray, by_weights: np.ndarray, sums: list[TableAdjoint]
    ) -> np.ndarray:
        here, before = self.checkpoints[segment], self.checkpoints[segment - 1]
        walkers = before.ends[before.parents] if segment else self._start.copy()
        self._rng.bit_generator.state = here.random_state
        self._stepper.draw(self._rng)
        # Those that were killed count for nothing, and must not overflow again.
        if (is_dead := self.weights[segment] == 0).any():
            walkers[is_dead] = self._propagator.trial.fresh_walkers(1)
        seeds = by_weights[:, None, None] * here.slopes
        by_offsets = -self._propagator.step * seeds[..., 1].real.reshape(len(sums), -1).sum(axis=1)
        for own, by_offset in zip(sums, by_offsets, strict=True):
            own.offset += by_offset
        return self._stepper.retrace(walkers, seeds, by_ends, sums)
