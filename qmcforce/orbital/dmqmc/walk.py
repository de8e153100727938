"""DMQMC: independent loops from infinite temperature, or from free electrons, down to the wanted one."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from ase.units import kB

from qmcforce.estimates.estimate import Estimate
from qmcforce.orbital.determinants.densities import add_thermal_terms
from qmcforce.orbital.determinants.rows import DENOMINATOR, SAMPLES, ratio_of
from qmcforce.orbital.determinants.settling import IMAGE, OVERLAP, POPULATION, SUMS
from qmcforce.orbital.determinants.swarm import Shard
from qmcforce.orbital.determinants.tuning import COUNTS
from qmcforce.orbital.determinants.walk import DeterminantWalk, Incoherent, WalkSetting
from qmcforce.orbital.dmqmc.start import FreeEnsemble
from qmcforce.orbital.dmqmc.steps import Picture, settle_pairs, spawn_pairs
from qmcforce.store.tree import Tree

# The step's error goes as its square. These limit it in inverse units of energy, and times the offspring.
_LONGEST_STEP, _STEP_SHARE = 0.03, 0.25
# The largest scatter of one loop's trace over its mean, beyond which a few loops would decide the result.
_MOST_SCATTER, _PILOTS = 1.0, 2


class DmqmcWalk(DeterminantWalk):
    """A sample is a loop. Each is scaled to keep its walkers, and that is undone exactly."""

    ends, fewest_blocks, has_bias = 2, 32, False

    def __init__(self, setting: WalkSetting) -> None:
        super().__init__(setting, columns=1)
        space, settings = self.space, self.run.settings
        assert settings.electronic_temperature_K is not None
        self._beta = space.hamiltonian.unit / (kB * settings.electronic_temperature_K)
        self._is_interacting = settings.interaction_picture and not space.hamiltonian.is_spin_lattice
        levels = space.levels() * self._is_interacting
        self._levels = levels - levels[space.filled].mean()
        self._ensemble = FreeEnsemble(
            self._beta * self._levels, space.hamiltonian.electrons, space.hamiltonian.is_spin_lattice
        )
        self._pairs = [np.zeros(2 * space.words, np.uint64) for _ in range(self.run.threads)]
        self._log_scale = 0.0  # about ln Z, from a pilot

    @property
    def block_samples(self) -> int:
        return 1

    @property
    def _steps(self) -> int:
        fixed = self.run.settings.walker_timestep_au
        return math.ceil(self._beta / (fixed or min(_LONGEST_STEP, _STEP_SHARE * self.tuning.step)))

    def _loop(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The logarithm of the factor on the last sums, those sums, and this rank's counts."""
        space, swarm, steps, counts = self.space, self.swarm, self._steps, np.zeros(COUNTS)
        shards = len(swarm.shards) * self.run.team.size
        each = -(-self.walkers // shards)

        def start(shard: Shard) -> tuple[np.ndarray, np.ndarray]:
            keys = self._ensemble.draw(each, space.words, np.random.default_rng(int(shard.scratch.random[0])))
            return np.hstack([keys, keys]), np.ones(each)

        def send(shard: Shard) -> np.ndarray:
            own, mail = np.zeros(COUNTS), swarm.outbox(shard, 2 * (shard.load + len(shard)))
            pair = self._pairs[shard.thread]
            shard.posted = spawn_pairs(
                space.elements, self.tuning.generator, picture, shard.store, shard.scratch, pair, mail, own
            )
            return own

        def receive(shard: Shard) -> np.ndarray:
            sums = np.zeros(SUMS)
            swarm.annihilate(shard, delivered)
            settle_pairs(space.elements, picture, shard.store, shard.scratch, sums)
            shard.load = sums[POPULATION]
            return sums

        swarm.pour_in(start)
        picture, delivered = Picture(self._is_interacting, self._levels, 0.0, 0.0, 1.0), []
        sums, step = swarm.total(swarm.each(receive)), self._beta / steps
        logarithm, self.curve, self.time = self._ensemble.log_partition - math.log(each * shards), [], 0.0
        for done in range(steps):
            if not sums[POPULATION]:
                raise Incoherent("they died out")
            # The shift takes up the last step's growth, so that the second half of this one has none.
            shift = picture.shift + (math.log(picture.scale) / step if done else 0.0) / 2
            picture = picture._replace(step=step, shift=shift, scale=self.walkers / sums[POPULATION])
            logarithm -= math.log(picture.scale) + step * shift
            counts += sum(swarm.each(send))
            delivered = swarm.deliver()
            sums, self.time = swarm.total(swarm.each(receive)), self.time + step
            if done % max(steps // 100, 1) == 0:
                self.note(sums[POPULATION], shift, sums[IMAGE] / sums[OVERLAP] if sums[OVERLAP] else np.nan)
        return logarithm, sums, counts

    def _equilibrate(self, growth: float) -> None:
        for pilot in range(_PILOTS):
            self.reseed()
            logarithm, sums, counts = self._loop()
            self.tuning.adapt(self.run.team.sum(counts))
            self.run.progress.update((pilot + 1) / _PILOTS)
        if not sums[OVERLAP] > 0:
            raise Incoherent("the density matrix has lost its trace")
        self._log_scale = logarithm + math.log(sums[OVERLAP])

    def _measure_block(self, samples: int) -> list[float]:
        logarithm, sums, _ = self._loop()
        scale = math.exp(min(logarithm - self._log_scale, 300))
        if self.setting.density_map:
            self.swarm.each(
                lambda shard: add_thermal_terms(shard.store, scale, shard.scratch, self.densities_of(shard))
            )
        return [1, scale * sums[OVERLAP], scale * sums[IMAGE], 0.0]

    def _usable(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def _check(self, rows: np.ndarray, final: bool) -> None:
        if not rows[:, DENOMINATOR].std() < _MOST_SCATTER * rows[:, DENOMINATOR].mean():
            raise Incoherent("the trace scatters by more than its mean")

    def own_results(self, estimate: Estimate) -> tuple[dict[str, Any], list[str]]:
        (trace, error), unit = (
            ratio_of(np.array(self.rows), DENOMINATOR, SAMPLES),
            self.space.hamiltonian.unit,
        )
        free_energy = self.space.energy - (self._log_scale + math.log(trace)) / self._beta
        results = {"free_energy": free_energy * unit, "free_energy_error": error / trace / self._beta * unit}
        return results | {"walker_timestep_au": self._beta / self._steps}, ["finite-time-step"]

    def to_tree(self) -> Tree:
        return super().to_tree() | {"log_scale": self._log_scale}

    def restore(self, tree: Tree) -> None:
        super().restore(tree)
        self._log_scale = tree["log_scale"]
