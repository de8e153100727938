"""The walk at one time step, window after window, as a source for the stopping rule."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from qmcforce.errors import RunError
from qmcforce.estimates.estimate import Columns, Estimate
from qmcforce.orbital.afqmc.blocks import IslandSums
from qmcforce.orbital.afqmc.constraints import CONSTRAINTS, comb
from qmcforce.orbital.afqmc.plan import WalkPlan
from qmcforce.orbital.afqmc.propagator import Propagator
from qmcforce.orbital.afqmc.stepper import Stepper
from qmcforce.orbital.afqmc.tables import Transposes
from qmcforce.orbital.afqmc.trials.base import TrialState
from qmcforce.orbital.afqmc.window import Herd, Passage
from qmcforce.orbital.slopes.last_stage import Derivatives, LastStage
from qmcforce.runtime.progress import Progress
from qmcforce.seams import Run
from qmcforce.store.tree import Tree

T = TypeVar("T")

# An error bar needs so many islands' windows. A free projection's weights have heavier tails.
_FEWEST_BLOCKS, _FEWEST_FREE_BLOCKS = 16, 64
# Quarters of a window, for walkers that start as the trial and for those that were in equilibrium nearby.
_FRESH_QUARTERS, _CARRIED_QUARTERS = 6, 2


class _Abandoned(Exception):
    """Another thread has failed, or the user has interrupted."""


class WindowProgress(Progress):
    """A window can take minutes, so its own part is added to what the stopping rule last reported."""

    def __init__(self, shown: Progress) -> None:
        super().__init__()
        self._shown, self._fraction, self._windows = shown, 0.0, 0.0

    def begin(self, name: str, windows: int) -> None:
        self._shown.phase(name)
        self._fraction, self._status, self._per_window = 0.0, "", 1 / windows

    def update(self, fraction: float | None, status: str = "") -> None:
        self._fraction, self._status = fraction or 0.0, status
        if self._windows:
            self._per_window = self._fraction / self._windows
        self._shown.update(fraction, status)

    def within(self, share: float) -> None:
        self._shown.update(self._fraction + share * self._per_window, self._status)

    def next_window(self, counts: bool) -> None:
        self._fraction += self._per_window
        self._windows += counts


class AuxiliaryWalk:
    """With a last `stage` it also differentiates. `keep` is called after each window."""

    def __init__(
        self, trial: TrialState, plan: WalkPlan, run: Run, stage: LastStage | None, keep: Callable[[], None]
    ) -> None:
        self._trial, self.plan, self._run, self._stage, self._keep = trial, plan, run, stage, keep
        self._kind = CONSTRAINTS[run.settings.constraint]
        self._propagator = Propagator(trial, plan.step, self._kind.bias_cap, plan.precision)
        tables = self._propagator.tables
        transposes = Transposes(tables.pairs.T.copy(), tables.bias.T.copy()) if stage else None
        self._steppers = [
            Stepper(self._propagator, plan.batch, plan.steps, transposes) for _ in range(plan.threads)
        ]
        self._steppers[0].compile(run.progress.compiling)
        self.progress = WindowProgress(run.progress)
        self.sums = IslandSums(stage.columns if stage else Columns(), run.team)
        self.herd = Herd(trial.fresh_walkers(plan.walkers), np.zeros(plan.walkers))
        self.reference, self._windows = 0.0, 0
        # A free projection has arrived only at its end.
        self._measured = max(plan.segments // 8, 1) if self._kind.is_free else plan.segments
        self.samples_per_window = self._measured * plan.walkers * run.team.size

    @property
    def fewest_samples(self) -> int:
        return (
            (_FEWEST_FREE_BLOCKS if self._kind.is_free else _FEWEST_BLOCKS)
            * self.plan.island
            * self._measured
        )

    def equilibrate(self, carried: tuple[Herd, float] | None) -> None:
        """From walkers near equilibrium, with their reference energy, or else from the trial."""
        if self._kind.is_free:
            return
        if carried is not None:
            self.herd, self.reference = carried[0].resized(self.plan.walkers), carried[1]
        quarters = _FRESH_QUARTERS if carried is None else _CARRIED_QUARTERS
        self.progress.begin("equilibration", quarters)
        for _ in range(quarters):
            self._forwards(math.ceil(self.plan.segments / 4), keep=False)
            self.progress.next_window(counts=False)

    def advance(self, samples: float, exactly: bool = False) -> None:
        """By one window, of which only the last measurements count if fewer are wanted."""
        plan, team = self.plan, self._run.team
        passages = self._forwards(plan.segments, keep=self._stage is not None)
        # Samples are dealt to the islands of all ranks in turn, from the window's end.
        islands, wanted = plan.walkers // plan.island, self.samples_per_window
        turns = np.arange(plan.segments)[::-1, None, None] * plan.island + np.arange(plan.island)
        turns = (turns * team.size + team.rank) * islands + np.arange(islands)[:, None]
        counted = turns < (min(samples, wanted) if exactly else wanted)
        weights, energies = (
            np.hstack(own).reshape(counted.shape)
            for own in zip(*((p.weights, p.energies) for p in passages), strict=True)
        )
        self.sums.add_energies(weights, energies, counted)
        self.sums.incidents += sum(own.incidents for own in passages)
        if self._stage is not None:
            counted[: plan.forgetting] = False
            self._backwards(
                passages, counted.reshape(plan.segments, -1), (weights * counted).sum(axis=(0, 2))
            )
        self.progress.next_window(counts=True)
        self._keep()

    def estimate(self, final: bool = False) -> Estimate:
        estimate = self.sums.estimate(self._trial.energy, final)
        if self._kind.is_free and (final or estimate.samples >= self.fewest_samples):
            phase, error = self.sums.mean_phase()
            if not phase > 4 * error:
                raise RunError(
                    f"The free projection has lost its phase, whose mean is {phase:.2g} ± {error:.2g} after "
                    f"{self.plan.time:g}/Ha, so there is no energy. Shorten projection_time_au, or use an "
                    "active_space"
                )
        return estimate

    def _forwards(self, segments: int, keep: bool) -> list[Passage]:
        """Afterwards all of this rank's walkers are combed together."""
        plan, team, seeds = self.plan, self._run.team, self._run.seeds
        constraint = self._kind(plan.step, self._propagator.offset, self.reference)
        window = np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, self._windows))
        *rngs, last = (
            np.random.Generator(np.random.SFC64(own)) for own in window.spawn(plan.walkers // plan.batch + 1)
        )
        self._windows += 1

        def walk(index: int, tick: Callable[[], None]) -> Passage:
            herd, stepper = (
                self.herd.chosen(slice(index * plan.batch, (index + 1) * plan.batch)),
                self._steppers[index // plan.batches],
            )
            return Passage(
                self._propagator, stepper, constraint, herd, plan.island, segments, rngs[index], tick, keep
            )

        passages = self._on_threads(walk, segments, 0.0, 0.25 if keep else 1.0)
        if not constraint.is_free:
            weights = np.concatenate([own.last_weights for own in passages])
            means = np.array(team.gather(weights.mean()))
            if not (np.isfinite(means) & (means > 0)).all():
                raise RunError(
                    "All walkers have died. Use a shorter afqmc_timestep_au, or a better trial state"
                )
            whole = Herd(*map(np.concatenate, zip(*(own.herd for own in passages), strict=True)))
            self.herd = whole.chosen(comb(weights[None], last))
            self.reference -= float(np.log(means.mean())) / (segments * plan.steps * plan.step)
        return passages

    def _backwards(self, passages: list[Passage], counted: np.ndarray, weights: np.ndarray) -> None:
        plan, stage, mean = self.plan, self._stage, self.sums.mean_energy()
        assert stage is not None

        def retrace(index: int, tick: Callable[[], None]) -> list[list[Derivatives]]:
            own = counted[:, index * plan.batch : (index + 1) * plan.batch]
            parts = passages[index].sensitivities(own, mean, plan.forgetting // 3, tick)
            return [[stage.derivatives(island) for island in part] for part in parts]

        late, early = zip(*self._on_threads(retrace, plan.segments, 0.25, 1.0), strict=True)
        self.sums.add_derivatives(weights, list(itertools.chain(*late)), list(itertools.chain(*early)))

    def _on_threads(
        self, work: Callable[[int, Callable[[], None]], T], ticks: int, start: float, end: float
    ) -> list[T]:
        """For each batch. This thread takes the first share, and reports on that part of a window."""
        plan, failed, done = self.plan, threading.Event(), itertools.count(1)

        def share(thread: int) -> list[T]:
            def tick() -> None:
                if failed.is_set():
                    raise _Abandoned
                if thread == 0:
                    self.progress.within(start + (end - start) * next(done) / (ticks * plan.batches))

            return [work(thread * plan.batches + index, tick) for index in range(plan.batches)]

        with ThreadPoolExecutor(plan.threads) as pool:
            others = [pool.submit(share, thread) for thread in range(1, plan.threads)]
            try:
                return share(0) + [found for own in others for found in own.result()]
            except BaseException:
                failed.set()
                raise

    def to_tree(self) -> Tree:
        """All ranks call it."""
        herd = self.herd.to_tree(self._run.team)
        return {
            "windows": self._windows,
            "reference": self.reference,
            "herd": herd,
            "sums": self.sums.to_tree(),
        }

    def restore(self, tree: Tree) -> None:
        self._windows, self.reference = tree["windows"], tree["reference"]
        self.herd = Herd.from_tree(tree["herd"], self._run.team).resized(self.plan.walkers)
        self.sums.restore(tree["sums"])
