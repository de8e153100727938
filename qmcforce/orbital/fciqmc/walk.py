"""FCIQMC: growth, the deterministic core, and sampling with the population's control undone."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np
from scipy import sparse

from qmcforce.estimates.estimate import Estimate
from qmcforce.orbital.determinants.rows import DENOMINATOR, NUMERATOR, SAMPLES, SHIFT, ratio_of
from qmcforce.orbital.determinants.settling import IMAGE, OVERLAP, POPULATION, SUMS, ExactParts, settle
from qmcforce.orbital.determinants.store import STOCHASTIC
from qmcforce.orbital.determinants.swarm import Shard
from qmcforce.orbital.determinants.tuning import COUNTS
from qmcforce.orbital.determinants.walk import DeterminantWalk, Incoherent, WalkSetting
from qmcforce.orbital.fciqmc.spawning import probe, spawn
from qmcforce.store.tree import Tree

_INITIATOR_THRESHOLD, _FIRST_WEIGHT = 3.0, 10.0
# In relaxation times: before the core is chosen, after it, and how far back the control is undone.
_BEFORE_CORE, _AFTER_CORE, _MEMORY = 6, 6, 4
# The least rate of growth at the start, for each relaxation time.
_GROWTH = 0.3
# The share of a step's rate of growth that the shift takes up, until the level is known.
_FOLLOWING = 0.05
_WALKERS_PER_CORE_ENTRY, _LARGEST_CORE, _TRIAL_SIZE = 16, 10_000, 64
_PROBES_PER_BLOCK, _SAME_STATE = 24, 0.9


class FciqmcWalk(DeterminantWalk):
    """Density matrices take two replicas, which share the list of determinants and nothing else."""

    def __init__(self, setting: WalkSetting) -> None:
        super().__init__(setting, columns=1 + bool(setting.density_map))
        # Spins have no sign problem unless they are frustrated, and initiators would hold them back badly.
        wanted = self.run.settings.initiators
        self.has_bias = not self.space.hamiltonian.is_spin_lattice if wanted is None else wanted
        self._threshold = _INITIATOR_THRESHOLD * self.has_bias
        self._parts = ExactParts.of_one(self.space.reference, self.space.dtype)
        self._sums = np.zeros((SUMS, self._columns), self.space.dtype)
        self._level, self._plateau = 0.0, 0.0  # the shift at which the population would stay as wanted
        self._controls: deque[np.ndarray] = deque()
        self.counts = np.zeros(COUNTS)  # this rank's, since the tuning last saw them

    def _shifts(self) -> np.ndarray:
        populations = np.maximum(self._sums[POPULATION].real, 1.0)
        return self._level - np.log(populations / self.walkers) / self.tuning.relaxation

    def take_step(self, shifts: np.ndarray, step: float | None = None) -> None:
        space, swarm, step = self.space, self.swarm, self.tuning.step if step is None else step

        def send(shard: Shard) -> np.ndarray:
            counts, mail = np.zeros(COUNTS), swarm.outbox(shard, shard.load + self._columns * len(shard))
            shard.posted = spawn(
                space.elements,
                self.tuning.generator,
                shard.store,
                shard.scratch,
                step,
                self._threshold,
                mail,
                counts,
            )
            return counts

        def receive(shard: Shard) -> np.ndarray:
            sums = np.zeros_like(self._sums)
            swarm.annihilate(shard, delivered)
            settle(space.elements, self._parts, shard.store, shard.scratch, step, shifts, self._sums, sums)
            shard.load = sums[POPULATION].real.sum()
            return sums

        self.counts += sum(swarm.each(send))
        delivered = swarm.deliver()
        self._sums, self.time = swarm.total(swarm.each(receive)), self.time + step
        if not self._sums[POPULATION].all():
            raise Incoherent("they died out")

    def _adapt(self) -> None:
        self.tuning.adapt(self.run.team.sum(self.counts))
        self.counts = np.zeros(COUNTS)

    def _note_step(self, shifts: np.ndarray) -> None:
        population, overlap, image = self._sums[:SUMS, 0]
        self.note(population.real, shifts[0], (image / overlap).real if overlap else np.nan)

    def _equilibrate(self, growth: float) -> None:
        self.counts = np.zeros(COUNTS)
        if growth:
            keys, weights = self.swarm.gathered("keys", "weights")
            self._start_from(keys, growth * weights, 0)
        else:
            self._grow()
        self._relax(_BEFORE_CORE, 0)
        wanted = self.run.settings.deterministic_size
        usual = min(self.walkers // _WALKERS_PER_CORE_ENTRY, _LARGEST_CORE)
        keys, weights = self.swarm.gathered("keys", "weights")
        self._start_from(keys, weights, usual if wanted is None else wanted)
        self.swarm.balance()
        self._relax(_AFTER_CORE, _BEFORE_CORE)
        # The level stays from here on, and the memory of the control fills.
        self._controls = deque(maxlen=self.tuning.steps_in(_MEMORY))
        self.reseed()
        for _ in range(self.tuning.steps_in(_MEMORY)):
            self._controlled_step()

    def _grow(self) -> None:
        """From the reference, at a fixed shift. The plateau is where the reference's share is least."""
        self._start_from(self.space.reference[None], np.full((1, self._columns), _FIRST_WEIGHT), 0)
        shifts, worst = np.full(self._columns, _GROWTH / self.tuning.relaxation), 0.0
        while self._sums[POPULATION].real.min() < self.walkers:
            self.reseed()
            started, before = self.time, self._sums[POPULATION].real.mean()
            for _ in range(self.tuning.steps_in(0.25)):
                # A replica that is far ahead waits for the other.
                is_ahead = self._sums[POPULATION].real > 2 * self.walkers
                self.take_step(np.where(is_ahead, self._shifts() - 1 / self.tuning.relaxation, shifts))
                if self._sums[POPULATION].real.min() >= self.walkers:
                    break
            population, on_reference = np.abs(self._sums[: OVERLAP + 1]).mean(axis=1)
            if (ratio := population / max(on_reference, 1.0)) > worst:
                worst, self._plateau = ratio, population
            self._note_step(shifts)
            self._adapt()
            self.run.progress.update(None, f"{population:.0f} walkers")
        self._level = shifts[0] - np.log(population / before) / (self.time - started)
        # If the share was still falling, no plateau has been passed.
        self._plateau *= ratio < 0.8 * worst

    def _relax(self, relaxations: int, done: int) -> None:
        """Each replica's level follows its own rate of growth. The mean of their later shifts is kept."""
        levels, later = np.full(self._columns, self._level), []
        for quarter in range(4 * relaxations):
            self.reseed()
            for _ in range(self.tuning.steps_in(0.25)):
                before = self._sums[POPULATION].real
                self.take_step(shifts := self._shifts() + levels - self._level)
                levels -= _FOLLOWING * np.log(self._sums[POPULATION].real / before) / self.tuning.step
                later += [shifts.mean()] * (quarter >= relaxations)
            self._note_step(shifts)
            self._adapt()
            self.run.progress.update((done + quarter / 4) / (_BEFORE_CORE + _AFTER_CORE + _MEMORY))
        self._level = float(np.mean(later))

    def _start_from(self, keys: np.ndarray, weights: np.ndarray, core: int) -> None:
        """The heaviest make up the core, and the very heaviest the trial vector."""
        weights = weights.astype(self.space.dtype)
        heaviest = np.argsort(-np.abs(weights).sum(axis=1), kind="stable")[: max(core, _TRIAL_SIZE)]
        matrix, core = self.space.matrix(keys[heaviest]), min(core, len(heaviest))
        trial = self.run.team.broadcast(
            _trial_vector(matrix[:_TRIAL_SIZE, :_TRIAL_SIZE].toarray(), weights[heaviest[:_TRIAL_SIZE], 0])
        )
        overlap = trial @ weights[heaviest[:_TRIAL_SIZE]]
        weights *= np.divide(np.abs(overlap), overlap, out=np.ones_like(overlap), where=overlap != 0)
        within = (
            sparse.csr_array(matrix[:core, :core] - sparse.diags_array(matrix.diagonal()[:core]))
            if core
            else matrix[:0, :0]
        )
        self._parts = ExactParts(
            keys[heaviest[:_TRIAL_SIZE]],
            trial,
            within.indptr.astype(np.int64),
            within.indices.astype(np.int32),
            within.data,
        )
        roles = np.full(len(keys), STOCHASTIC)
        roles[heaviest[:core]] = np.arange(core)
        self.swarm.replace({"keys": keys, "weights": weights, "roles": roles})
        self._sums = np.zeros((SUMS + core, self._columns), self.space.dtype)
        self.reseed()
        self.take_step(np.zeros(self._columns), step=0.0)

    def _controlled_step(self) -> np.ndarray:
        self.take_step(shifts := self._shifts())
        self._controls.append(self.tuning.step * (self._level - shifts))
        return shifts

    def _measure_block(self, samples: int) -> list[float]:
        overlap, totals, shift = self._sums[OVERLAP], np.zeros(2, self.space.dtype), 0.0
        # Complex walkers' common phase wanders.
        turn = np.exp(-1j * np.angle(overlap)) if np.iscomplexobj(overlap) else 1.0
        undone = np.sum(self._controls, axis=0)
        for step in range(samples):
            undone = undone - self._controls[0]
            shifts = self._controlled_step()
            undone = undone + self._controls[-1]
            # Only the control's fluctuations are undone, so its mean must not overflow the weights.
            weights = np.exp(np.clip(undone, -200, 200))
            totals += self._sums[OVERLAP : IMAGE + 1] @ (weights * turn)
            shift += shifts.mean()
            if self.setting.density_map and step % max(samples // _PROBES_PER_BLOCK, 1) == 0:
                self._probe(float(weights.prod()))
        self._note_step(shifts)
        return [samples, *totals.real, shift]

    def _probe(self, scale: float) -> None:
        def send(shard: Shard) -> None:
            mail = self.swarm.outbox(shard, shard.load + 6 * len(shard))
            shard.posted = probe(
                self.tuning.generator, self.space.reference, shard.store, shard.scratch, mail
            )

        self.swarm.each(send)
        self.receive_probes(scale)

    def _check(self, rows: np.ndarray, final: bool) -> None:
        """Walkers of both signs hold the shift below the true energy, and lose their overlap with it."""
        (overlap, overlap_error), (shift, shift_error) = (
            ratio_of(rows, own, SAMPLES) for own in (DENOMINATOR, SHIFT)
        )
        energy, error = ratio_of(rows, NUMERATOR, DENOMINATOR)
        # With few walkers the control's weights blur an overlap that keeps its sign. More steps cure that.
        is_blurred = not final and not np.iscomplexobj(self._sums) and (rows[:, DENOMINATOR] > 0).all()
        if not (overlap > 5 * overlap_error or is_blurred):
            raise Incoherent("their overlap with the trial vector cannot be told from zero")
        if energy - shift > 5 * np.hypot(error, shift_error) + 0.03 * abs(energy) + 1e-3:
            raise Incoherent(
                f"the shift lies {(energy - shift) * self.space.hamiltonian.unit:.3g} eV below the projected "
                "energy"
            )

    def own_results(self, estimate: Estimate) -> tuple[dict[str, Any], list[str]]:
        (shift, error), unit = ratio_of(np.array(self.rows), SHIFT, SAMPLES), self.space.hamiltonian.unit
        results = {"shift": (self.space.energy + shift) * unit, "shift_error": error * unit}
        results |= {"plateau_walkers": float(self._plateau), "deterministic_size": len(self._sums) - SUMS}
        return results, ["initiator"] * self.has_bias

    def to_tree(self) -> Tree:
        own = {
            "sums": self._sums,
            "level": float(self._level),
            "plateau": float(self._plateau),
            "controls": np.array(self._controls),
        }
        names = "keys", "amplitudes", "starts", "columns", "values"
        return super().to_tree() | own | {"projector": dict(zip(names, self._parts, strict=True))}

    def restore(self, tree: Tree) -> None:
        super().restore(tree)
        self._sums, self._level, self._plateau = tree["sums"], tree["level"], tree["plateau"]
        self._controls, self._parts = (
            deque(tree["controls"], len(tree["controls"])),
            ExactParts(**tree["projector"]),
        )


def _trial_vector(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Conjugated: the state of this small matrix that the weights are, or else the weights themselves."""
    states, own = np.linalg.eigh(matrix)[1], weights / (np.linalg.norm(weights) or 1.0)
    overlaps = np.abs(own @ states.conj())
    return np.ascontiguousarray(
        (states[:, overlaps.argmax()] if overlaps.max() > _SAME_STATE else own).conj()
    )
