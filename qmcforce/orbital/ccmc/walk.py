"""CCMC with the reference's weight held, so that there is no shift and no control of the population."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np

from qmcforce.estimates.estimate import Estimate
from qmcforce.orbital.ccmc.clusters import ClusterRules, ClusterWork, Excitors, Selection, spawn_clusters
from qmcforce.orbital.ccmc.multipliers import spawn_multipliers
from qmcforce.orbital.determinants.settling import IMAGE, POPULATION, SUMS, ExactParts, settle
from qmcforce.orbital.determinants.store import PINNED, STOCHASTIC, index_keys
from qmcforce.orbital.determinants.swarm import Shard
from qmcforce.orbital.determinants.tuning import CLUSTER_ENERGY, COUNTS
from qmcforce.orbital.determinants.walk import DeterminantWalk, Incoherent, WalkSetting
from qmcforce.store.tree import Tree

_RELAXATIONS, _PROBES_PER_BLOCK = 8, 24
# A product at the highest level can only return two electrons, which is drawn directly. So few need be taken.
_HIGHEST_WEIGHT = 16.0
# So many times the walkers that first order expects are a runaway.
_RUNAWAY = 12


class CcmcWalk(DeterminantWalk):
    """The first column is T, and with densities the second is Λ."""

    def __init__(self, setting: WalkSetting) -> None:
        super().__init__(setting, columns=1 + bool(setting.density_map))
        settings = self.run.settings
        self._level, self._is_linked = min(settings.excitation_level, self.space.electrons), settings.linked
        self._parts, self._energy = ExactParts.of_one(self.space.reference, self.space.dtype), 0.0
        highest = min(self._level + 2, self.space.electrons + 2 * self._is_linked)
        self._kinds = [
            own
            for size in range(2, highest + 1)
            for own in itertools.combinations_with_replacement(range(1, self._level + 1), size)
            if sum(own) <= highest
        ]
        self._levels = np.array(
            [own + (0,) * (self._level + 2 - len(own)) for own in self._kinds], int
        ).reshape(-1, self._level + 2)
        self._orders = np.array(
            [math.prod(map(math.factorial, Counter(own).values())) for own in self._kinds]
        )
        self._weights = np.where(self._levels.sum(axis=1) == self._level + 2, _HIGHEST_WEIGHT, 1.0)
        self._work = [ClusterWork.zeros(self._level, self.space.words) for _ in range(self.run.threads)]

    @property
    def _normalisation(self) -> float:
        return self.walkers / (1 + self.tuning.amplitudes)

    def _excitors(self) -> tuple[Excitors, np.ndarray]:
        """With the sum of their sizes at each level, and 1 for the level 0 that pads a kind."""
        keys, weights = self.swarm.gathered("keys", "weights")
        levels = (
            np.bitwise_count(keys ^ self.space.reference).sum(axis=1, dtype=np.int16)
            // 2
            * (weights[:, 0] != 0)
        )
        order = np.argsort(levels, kind="stable")[np.count_nonzero(levels == 0) :]
        keys, amplitudes = keys[order], weights[order, 0] / self._normalisation
        sums, starts = (
            np.append(0.0, np.abs(amplitudes).cumsum()),
            np.searchsorted(levels[order], np.arange(self._level + 2)),
        )
        table = np.empty(1 << (2 * len(keys)).bit_length() if self._columns > 1 else 0, np.int32)
        if len(table):
            index_keys(keys, table)
        return Excitors(keys, amplitudes, sums, starts, table), np.append(1.0, np.diff(sums[starts])[1:])

    def _send(self, is_probing: bool) -> np.ndarray:
        space, swarm, (excitors, sizes) = self.space, self.swarm, self._excitors()
        is_linked, shards = self._is_linked and not is_probing, len(swarm.shards) * self.run.team.size
        rules = ClusterRules(
            space.reference, self._level, is_linked, is_probing, self.tuning.step, self._energy
        )
        attempts = (
            self._normalisation * sizes[self._levels].prod(axis=1) / (self._orders * self._weights * shards)
        )
        # A commutator with more than four excitors vanishes.
        attempts *= ((self._levels > 0).sum(axis=1) <= 4) | (not is_linked)
        selection, tables = (
            Selection(self._levels, attempts, self._weights),
            (space.elements, self.tuning.generator, rules, excitors),
        )

        def send(shard: Shard) -> np.ndarray:
            per_walker = 3 + (self._columns - 1) * (2 * self._level + 2)
            mail = swarm.outbox(shard, per_walker * (shard.load + 2 * len(shard)) + 3 * (attempts + 1).sum())
            own, counts = (shard.store, self._work[shard.thread], shard.scratch, mail), np.zeros(COUNTS)
            shard.posted = spawn_clusters(*tables, selection, *own, counts)
            if self._columns > 1 and not is_probing:
                shard.posted = spawn_multipliers(*tables, *own, shard.posted)
            return counts

        return swarm.total(swarm.each(send))

    def _take_step(self) -> np.ndarray:
        counts, delivered = self._send(is_probing=False), self.swarm.deliver()
        shifts = np.array([0.0 if self._is_linked else self._energy, self._energy])[: self._columns]

        def receive(shard: Shard) -> np.ndarray:
            sums = np.zeros((SUMS, self._columns), self.space.dtype)
            self.swarm.annihilate(shard, delivered)
            settle(
                self.space.elements,
                self._parts,
                shard.store,
                shard.scratch,
                self.tuning.step,
                shifts,
                sums,
                sums,
            )
            shard.load = sums[POPULATION].real.sum()
            return sums

        sums = self.swarm.total(self.swarm.each(receive)).real
        self._energy = float(sums[IMAGE, 0] + counts[CLUSTER_ENERGY]) / self._normalisation
        self._population, self.time = sums[POPULATION].max(), self.time + self.tuning.step
        if not self._population < _RUNAWAY * self.walkers:
            raise Incoherent("the amplitudes ran away, as they also do where coupled cluster has no solution")
        return counts

    def _equilibrate(self, growth: float) -> None:
        if growth:
            keys, weights, roles, diagonals, projections = self.swarm.gathered(
                "keys", "weights", "roles", "diagonals", "projections"
            )
            described = {"diagonals": diagonals, "projections": projections}
        else:
            keys, weights, roles = self.space.reference[None], np.ones((1, self._columns)), np.array([PINNED])
            described, self._energy = {"diagonals": np.zeros(1), "projections": np.array([[1, 0]])}, 0.0
        weights = np.where((roles == STOCHASTIC)[:, None], growth * weights, self._normalisation)
        self.swarm.replace({"keys": keys, "weights": weights, "roles": roles} | described)
        for quarter in range(4 * _RELAXATIONS):
            self.reseed()
            self.tuning.adapt(np.sum([self._take_step() for _ in range(self.tuning.steps_in(0.25))], axis=0))
            self.note(self._population, np.nan, self._energy)
            self.run.progress.update(quarter / (4 * _RELAXATIONS))
            if quarter == 2 * _RELAXATIONS:
                self.swarm.balance()

    def _measure_block(self, samples: int) -> list[float]:
        total = 0.0
        for step in range(samples):
            self._take_step()
            total += self._energy
            if self.setting.density_map and step % max(samples // _PROBES_PER_BLOCK, 1) == 0:
                self._send(is_probing=True)
                self.receive_probes(self._normalisation**-2)
        self.note(self._population, np.nan, self._energy)
        return [samples, samples, total, 0.0]

    def own_results(self, estimate: Estimate) -> tuple[dict[str, Any], list[str]]:
        return {}, [*["truncated-cluster"] * (self._level < self.space.electrons), "finite-population"]

    def to_tree(self) -> Tree:
        return super().to_tree() | {"energy": self._energy}

    def restore(self, tree: Tree) -> None:
        super().restore(tree)
        self._energy = tree["energy"]
