"""The walk at one time step, window after window, as a source for the stopping rule."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from qmcforce.errors import RunError
from qmcforce.estimates.estimate import Columns, Estimate
from qmcforce.orbital.afqmc.blocks import IslandSums
from qmcforce.orbital.afqmc.constraints import CONSTRAINTS, comb
from qmcforce.orbital.afqmc.herd import Herd
from qmcforce.orbital.afqmc.pace import WindowProgress, on_threads
from qmcforce.orbital.afqmc.plan import WalkPlan
from qmcforce.orbital.afqmc.propagator import FieldPropagator
from qmcforce.orbital.afqmc.stepper import Stepper
from qmcforce.orbital.afqmc.trials.base import TrialState
from qmcforce.orbital.afqmc.window import Objective, WindowWalk
from qmcforce.orbital.slopes.last_stage import BlockDerivatives, LastStage
from qmcforce.seams import Run
from qmcforce.store.tree import Tree

T = TypeVar("T")

# An error bar needs so many islands' windows. A free projection's weights have heavier tails.
_FEWEST_BLOCKS, _FEWEST_FREE_BLOCKS = 16, 64
# Quarters of a window, for walkers that start as the trial and for those that were in equilibrium nearby.
_FRESH_QUARTERS, _CARRIED_QUARTERS = 6, 2
# The control's strength before there is a fit, and for how many blocks that counts.
_USUAL_STRENGTH, _USUAL_BLOCKS = 1.1, 4
_FORWARD_SHARE = 0.25


class Measurements(NamedTuple):
    """Each is (measurements, islands, walkers)."""

    weights: np.ndarray
    energies: np.ndarray
    controls: np.ndarray


class AuxiliaryWalk:
    """With a last `stage` it also differentiates. `keep` is called after each window."""

    def __init__(
        self, trial: TrialState, plan: WalkPlan, run: Run, stage: LastStage | None, keep: Callable[[], None]
    ) -> None:
        self._trial, self.plan, self._run, self._stage, self._keep = trial, plan, run, stage, keep
        self._kind = CONSTRAINTS[run.settings.constraint]
        self._propagator = FieldPropagator(trial, plan.step, self._kind.bias_cap, plan.precision)
        self._steppers = [
            Stepper(self._propagator, plan.batch, plan.steps, bool(stage)) for _ in range(plan.threads)
        ]
        self._steppers[0].compile(run.progress.compiling)
        self.progress = WindowProgress(run.progress)
        self.sums = IslandSums(stage.columns if stage else Columns(), run.team)
        self.herd = Herd(trial.fresh_walkers(plan.walkers), np.zeros(plan.walkers))
        self._windows, self._fit = 0, np.zeros(2)
        # A free projection has arrived only at its end.
        self._measured = max(plan.segments // 8, 1) if self._kind.is_free else plan.segments
        self.samples_per_window = self._measured * plan.walkers * run.team.size

    @property
    def fewest_samples(self) -> int:
        blocks = _FEWEST_FREE_BLOCKS if self._kind.is_free else _FEWEST_BLOCKS
        return blocks * self.plan.island * self._measured

    @property
    def strength(self) -> float:
        """The control's, by least squares. A window that helped to fit it would be biased."""
        return float(self._fit[0] / self._fit[1]) if self._fit[1] > 0 else 0.0

    def equilibrate(self, carried: Herd | None) -> None:
        """From walkers near equilibrium, or else from the trial."""
        if self._kind.is_free:
            return
        self.herd = self.herd if carried is None else carried.resized(self.plan.walkers)
        quarters = _FRESH_QUARTERS if carried is None else _CARRIED_QUARTERS
        self.progress.begin("equilibration", quarters)
        for _ in range(quarters):
            self._forwards(math.ceil(self.plan.segments / 4), keep=False)
            self.progress.next_window()

    def advance(self, samples: float, exactly: bool = False) -> None:
        """By one window, of which only the last measurements count if fewer are wanted."""
        plan, team, strength = self.plan, self._run.team, self.strength
        passages, (weights, energies, controls) = self._forwards(plan.segments, keep=self._stage is not None)
        # Samples are dealt to the islands of all ranks in turn, from the window's end.
        islands, wanted = plan.walkers // plan.island, self.samples_per_window
        turns = np.arange(plan.segments)[::-1, None, None] * plan.island + np.arange(plan.island)
        turns = (turns * team.size + team.rank) * islands + np.arange(islands)[:, None]
        counted = turns < (min(samples, wanted) if exactly else wanted)
        self.sums.add_energies(weights, energies, strength * controls, counted)
        self.sums.incidents += sum(own.incidents for own in passages)
        if self._stage is not None:
            counted[: plan.forgetting] = False
            objective = Objective(counted.reshape(plan.segments, -1), self.sums.mean_energy(), strength)
            self.sums.add_derivatives(
                (weights * counted).sum(axis=(0, 2)), self._backwards(passages, objective, self._stage)
            )
        self.progress.next_window()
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

    def _forwards(self, segments: int, keep: bool) -> tuple[list[WindowWalk], Measurements]:
        plan, seeds = self.plan, self._run.seeds
        constraint = self._kind(plan.step, self._propagator.offset, self.herd.reference)
        window = np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, self._windows))
        streams = window.spawn(plan.walkers // plan.batch + 1)
        *rngs, last = (np.random.Generator(np.random.SFC64(own)) for own in streams)
        self._windows += 1

        def walk(index: int, tick: Callable[[], None]) -> WindowWalk:
            stepper, herd = self._steppers[index // plan.batches], self.herd.chosen(self._batch(index))
            return WindowWalk(stepper, constraint, herd, plan.island, rngs[index]).walk(segments, keep, tick)

        passages = self._for_batches(walk, segments, 0.0, _FORWARD_SHARE if keep else 1.0)
        by_name = (np.hstack([getattr(own, name) for own in passages]) for name in Measurements._fields)
        found = Measurements(*(own.reshape(segments, -1, plan.island) for own in by_name))
        if not constraint.is_free:
            self._regroup(passages, last, segments * plan.steps * plan.step)
            self._fit += self._run.team.sum(_fit_sums(found))
        return passages, found

    def _regroup(self, passages: list[WindowWalk], rng: np.random.Generator, time: float) -> None:
        """Comb all of this rank's islands together."""
        weights = np.concatenate([own.last_weights for own in passages])
        means = np.array(self._run.team.gather(weights.mean()))
        if not (np.isfinite(means) & (means > 0)).all():
            raise RunError("All walkers have died. Use a shorter afqmc_timestep_au, or a better trial state")
        walkers, phases = (np.concatenate([own.herd[k] for own in passages]) for k in range(2))
        reference = self.herd.reference - float(np.log(means.mean())) / time
        self.herd = Herd(walkers, phases, reference).chosen(comb(weights[None], rng))

    def _backwards(
        self, passages: list[WindowWalk], objective: Objective, stage: LastStage
    ) -> list[tuple[BlockDerivatives, ...]]:
        """The late and the early part for each island."""

        def retrace(index: int, tick: Callable[[], None]) -> list[tuple[BlockDerivatives, ...]]:
            own = objective._replace(counted=objective.counted[:, self._batch(index)])
            parts = passages[index].sensitivities(own, self.plan.forgetting // 3, tick)
            return list(zip(*(list(map(stage.derivatives, part)) for part in parts), strict=True))

        batches = self._for_batches(retrace, self.plan.segments, _FORWARD_SHARE, 1.0)
        return [island for batch in batches for island in batch]

    def _batch(self, index: int) -> slice:
        return slice(index * self.plan.batch, (index + 1) * self.plan.batch)

    def _for_batches(
        self, work: Callable[[int, Callable[[], None]], T], ticks: int, start: float, end: float
    ) -> list[T]:
        """They make up that part of a window's work."""
        rate = (end - start) / (ticks * self.plan.batches)
        return on_threads(
            work, self.plan.threads, self.plan.batches, lambda done: self.progress.within(start + rate * done)
        )

    def to_tree(self) -> Tree:
        """All ranks call it."""
        herd = self.herd.to_tree(self._run.team)
        return {"windows": self._windows, "fit": self._fit, "herd": herd, "sums": self.sums.to_tree()}

    def restore(self, tree: Tree) -> None:
        self._windows, self._fit = tree["windows"], tree["fit"].copy()
        self.herd = Herd.from_tree(tree["herd"], self._run.team).resized(self.plan.walkers)
        self.sums.restore(tree["sums"])


def _fit_sums(found: Measurements) -> np.ndarray:
    """Σ r c and Σ c² over a window's islands, for the residuals r of the energy and the controls c."""
    weights, energies, controls = (
        own.sum(axis=(0, 2)) for own in (found.weights, found.weights * found.energies, found.controls)
    )
    residuals, centred = (own - weights * own.sum() / weights.sum() for own in (energies, controls))
    # Too few islands cannot be fitted, and take the usual strength.
    usual = max(_USUAL_BLOCKS - len(weights), 0) * np.mean(controls**2)
    return np.array([residuals @ centred + _USUAL_STRENGTH * usual, centred @ centred + usual])
