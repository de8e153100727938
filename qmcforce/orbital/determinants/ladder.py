"""A walk at one population after another, until the energy no longer depends on it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.estimates.estimate import Estimate
from qmcforce.estimates.goal import Goal
from qmcforce.estimates.stopping import Sampled, errors_reached, sample_until
from qmcforce.orbital.determinants.generators import KINDS
from qmcforce.orbital.determinants.space import DeterminantSpace
from qmcforce.orbital.determinants.walk import DensityMap, DeterminantWalk, Incoherent, WalkSetting
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian
from qmcforce.orbital.result import MethodResult
from qmcforce.runtime import resources
from qmcforce.seams import Run
from qmcforce.store.tree import Tree

# The factor between populations, and how many of its shortest runs one of them may need.
_RUNG, _PATIENCE = 4, 12
# In bohr: the energy's bias that goes with a force's. And the most walkers that are tried unasked.
_LENGTH, _MOST_WALKERS = 0.5, 70_000_000
# For each walker and 8 bytes of key, with the room to spare and the messages.
_BYTES_PER_WALKER, _BYTES_PER_WORD = 260, 60


class MemoryBudget:
    """One rank's share of `max_memory_gb`, or else of its machine."""

    def __init__(self, run: Run) -> None:
        given = run.settings.max_memory_gb
        self._ranks, self._tables = run.team.size, 0.0
        self.limit = given * 1e9 if given else resources.memory_per_rank(run.team)

    def reserve(self, size: float) -> None:
        self._tables += size
        if self._tables > self.limit:
            raise InputError(
                self._refusal("The Hamiltonian's tables", 0.0)
                + ": use fewer orbitals, or excitation_generator='power-pitzer'"
            )

    def for_walkers(self, walkers: int, words: int) -> float:
        return walkers * (_BYTES_PER_WALKER + _BYTES_PER_WORD * words) / self._ranks

    def holds(self, size: float) -> bool:
        return self._tables + size <= self.limit

    def check(self, size: float, error: type[Exception] = RunError) -> None:
        if not self.holds(size):
            raise error(self._refusal("The walkers", size) + ": use fewer walkers or more ranks")

    def _refusal(self, what: str, size: float) -> str:
        needed, allowed = (self._tables + size) / 1e9, self.limit / 1e9
        return f"{what} need {needed:.3g} GB of memory on each rank, and max_memory_gb allows {allowed:.3g}"


class Ladder:
    def __init__(
        self,
        kind: Callable[[WalkSetting], DeterminantWalk],
        hamiltonian: GeneralHamiltonian,
        run: Run,
        density_map: DensityMap | None,
    ) -> None:
        self._kind, self._run, self._density_map, self._budget = kind, run, density_map, MemoryBudget(run)
        self._budget.reserve(8.0 * (run.threads + 3) * hamiltonian.size**4 * bool(density_map))
        self._words = -(-hamiltonian.size // 32) * (1 + bool(density_map))
        self._budget.check(
            self._budget.for_walkers(max(run.settings.walkers or [0]), self._words), InputError
        )
        run.progress.phase("tables of excitations")
        self._space = DeterminantSpace(
            hamiltonian, run.settings.excitation_generator, bool(density_map), self._budget.reserve
        )
        self._rungs: list[list[float]] = []  # walkers, energy and error, of those that are finished

    def to_tree(self) -> Tree:
        return {"rungs": np.reshape(self._rungs, (-1, 3)), "walk": self._walk.to_tree()}

    def run(
        self, goal: Goal, known: int = 0, stored: Tree | None = None, keep: Callable[[], None] | None = None
    ) -> MethodResult:
        """`known` are walkers that sufficed nearby.

        `keep` may store `to_tree`, which comes back as `stored`.
        """
        run, given = self._run, self._run.settings.walkers
        with ThreadPoolExecutor(run.threads) as pool, resources.library_threads(1):
            walk = self._walk = self._kind(
                WalkSetting(
                    self._space, run, self._density_map, pool, self._budget.check, keep or (lambda: None)
                )
            )
            if stored:
                self._rungs = stored["rungs"].tolist()
                walk.restore(stored["walk"])
            sizes = sorted(given or [known or walk.first_walkers])
            sampled, is_converged = self._climb(
                goal, sizes, not (given or known or goal.samples), bool(stored)
            )
            run.progress.close()
            return self._result(sampled, is_converged)

    def _climb(self, goal: Goal, sizes: list[int], is_free: bool, is_begun: bool) -> tuple[Sampled, bool]:
        """Through the sizes, or if it `is_free` as far as it takes. Also returns whether that sufficed."""
        run, walk = self._run, self._walk
        walkers = walk.walkers or sizes[0]
        while True:
            larger = next((own for own in sizes if own > walkers), _RUNG * walkers)
            can_grow = larger <= _MOST_WALKERS and self._budget.holds(
                self._budget.for_walkers(larger, self._words)
            )
            try:
                if not is_begun:
                    run.progress.phase(f"equilibration of {walkers} walkers")
                    walk.prepare(walkers)
                run.progress.phase(f"sampling with {walkers} walkers")
                is_last, is_converged = walkers >= sizes[-1], True
                if is_free or not is_last:
                    sampled, is_begun = self._sample_rung(goal, is_free and can_grow, is_begun), True
                if is_free:
                    is_converged = not walk.has_bias or self._is_level(sampled.estimate, goal)
                    is_done = is_converged and not self._is_slow(sampled.estimate, goal)
                    is_last = is_done or sampled.timed_out or not can_grow
                if is_last:
                    return sample_until(walk, goal, run.team, run.progress, is_begun), is_converged
                self._rungs.append([walkers, *sampled.estimate.energy[:2]])
            except Incoherent as sign:
                if run.settings.walkers or not can_grow:
                    raise RunError(
                        f"{walkers} walkers have not overcome the sign problem, so there is no result: "
                        f"{sign}. Use more walkers"
                    ) from None
                run.progress.note(f"{walkers} walkers are too few: {sign}")
                walk.walkers, self._rungs = 0, []
            walkers, is_begun = larger, False

    def _sample_rung(self, goal: Goal, may_leave: bool, is_begun: bool) -> Sampled:
        """To the error at which rungs are compared, unless more walkers would get there sooner."""
        run, walk = self._run, self._walk
        least = replace(goal, force_error=math.inf, energy_error=math.inf)
        sampled = sample_until(walk, least, run.team, run.progress, is_begun)
        # A run that is resumed later in this rung has decided already.
        is_deciding = may_leave and sampled.estimate.samples == walk.fewest_samples
        if sampled.timed_out or (is_deciding and self._is_slow(sampled.estimate, goal)):
            return sampled
        return sample_until(
            walk, replace(least, energy_error=tolerance_of(goal)), run.team, run.progress, True
        )

    def _is_slow(self, estimate: Estimate, goal: Goal) -> bool:
        """More walkers cost no more for a given error, and often far less, but for their equilibration."""
        return (
            estimate.samples == self._walk.fewest_samples
            and goal.samples_needed(estimate) > _PATIENCE * estimate.samples
        )

    def _is_level(self, estimate: Estimate, goal: Goal) -> bool:
        """A bias that falls as the population grows is then at most a third of the change."""
        if not self._rungs:
            return False
        _, energy, error = self._rungs[-1]
        return bool(max(abs(estimate.energy.value - energy) / 3, error / 2) <= tolerance_of(goal))

    def _result(self, sampled: Sampled, is_converged: bool) -> MethodResult:
        walk, estimate, unit = self._walk, sampled.estimate, self._space.hamiltonian.unit
        results, labels = walk.own_results(estimate)
        walkers, energies, errors = np.transpose([*self._rungs, [walk.walkers, *estimate.energy[:2]]])
        is_short = estimate.samples < walk.fewest_samples
        reached = errors_reached(estimate)
        problems = {
            f"Sampling stopped at max_seconds, with errors of {reached}": sampled.timed_out,
            "The projection is too short for a reliable error bar: it needs "
            f"{walk.fewest_samples} samples": is_short,
            "The energy was not seen to stop changing with the population, which ended at "
            f"{walk.walkers} walkers": not is_converged,
        }
        for message in (message for message, applies in problems.items() if applies):
            warnings.warn(message, QMCWarning, stacklevel=3)
        labels += ["unconverged-population"] * (not is_converged)
        shared: dict[str, Any] = {
            "energy_approximation": ", ".join(labels),
            "reference_energy": self._space.energy * unit,
            "walkers": walk.walkers,
            "walker_timestep_au": walk.tuning.step,
            "ladder_walkers": walkers,
            "ladder_energies": energies * unit,
            "ladder_energies_error": errors * unit,
        }
        properties = {}
        if self._density_map:
            shared["density_energy"], shared["density_energy_error"] = (
                own * unit for own in estimate.extras["density_energy"]
            )
            properties = {name: estimate.extras[name] for name in ("dipole", "density_matrix")}
            of_forces = [
                own for own in labels if own in ("initiator", "finite-population", "unconverged-population")
            ]
            estimate = replace(
                estimate, approximations=(*self._density_map.stage.slope_omissions, *of_forces)
            )
        diagnostics = {
            "orbitals": self._space.size // 2,
            "excitation_generator": KINDS[self._space.generator.kind],
            "symmetry_labels": len(np.unique(self._space.hamiltonian.spin_labels, axis=0)),
            "determinants": sum(self._run.team.gather(sum(map(len, walk.swarm.shards)))),
            "imbalance": walk.swarm.imbalance(),
            "memory_limit_gb": self._budget.limit / 1e9,
        }
        curve = (np.reshape(walk.curve, (-1, 4)) + np.array([0, 0, 1, 1]) * self._space.energy) * [
            1,
            1,
            unit,
            unit,
        ]
        history = {"walk": curve, "blocking": estimate.extras["blocking"] * [1, unit]}
        return MethodResult(estimate, shared | results, properties, diagnostics, history)


def tolerance_of(goal: Goal) -> float:
    """The bias of the energy that goes with it."""
    return min(goal.energy_error, _LENGTH * goal.force_error)
