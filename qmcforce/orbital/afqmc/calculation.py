"""AFQMC for one Hamiltonian and trial state: all time steps, their extrapolation, and what to report."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce.errors import QMCWarning
from qmcforce.estimates.estimate import Estimate, Part, combine
from qmcforce.estimates.extrapolation import intercept_coefficients, warn_if_poor_fit
from qmcforce.estimates.goal import Goal
from qmcforce.estimates.stopping import Sampled, errors_reached, sample_until
from qmcforce.orbital.afqmc.herd import Herd
from qmcforce.orbital.afqmc.plan import WalkPlan, depth_and_gap, time_steps
from qmcforce.orbital.afqmc.source import AuxiliaryWalk
from qmcforce.orbital.afqmc.trials.base import TrialState
from qmcforce.orbital.afqmc.window import INCIDENTS
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian
from qmcforce.orbital.result import MethodResult
from qmcforce.orbital.slopes.last_stage import LastStage
from qmcforce.runtime import resources
from qmcforce.seams import Run
from qmcforce.store.tree import Tree

_STEP_SETTING = "afqmc_timestep_au"
_LABELS = {"phaseless": "phaseless", "ph*": "phaseless", "free": "finite-projection-time"}
# The share of steps whose weight may be capped without a warning.
_MOST_CAPPED = 0.002
# With fewer blocks, one can hold half of the variance by chance.
_BLOCKS_TO_JUDGE = 48


class AfqmcCalculation:
    def __init__(
        self,
        hamiltonian: OrbitalHamiltonian,
        trial: TrialState,
        run: Run,
        stage: LastStage | None,
        unit: float = Hartree,
    ) -> None:
        self._trial, self._run, self._stage = trial, run, stage
        depth, gap = depth_and_gap(hamiltonian)
        sizes = sum(hamiltonian.electrons), hamiltonian.vectors.size, run.threads
        self._plans = [
            WalkPlan.make(run.settings, step, gap, *sizes) for step in time_steps(run.settings, depth)
        ]
        self._steps = [plan.step for plan in self._plans]
        self._coefficients = intercept_coefficients(self._steps)
        self._unit = unit  # of energy, in eV
        self.herd: Herd | None = None  # after the run, unless the projection was free
        self._finished: list[Tree] = []
        self._walk: AuxiliaryWalk | None = None

    def to_tree(self) -> list[Tree]:
        """All that a run without derivatives needs to go on, for each time step that it has begun."""
        return self._finished + ([self._walk.to_tree()] if self._walk else [])

    def run(
        self,
        goal: Goal,
        herd: Herd | None = None,
        stored: Sequence[Tree] = (),
        keep: Callable[[], None] | None = None,
    ) -> MethodResult:
        """`keep` is called after each window, and may store `to_tree`, which comes back as `stored`."""
        run, points, phases = self._run, [], []
        goals = goal.shared_out(self._coefficients, fewest_samples=2)
        with resources.library_threads(1):
            for index, (plan, own) in enumerate(zip(self._plans, goals, strict=True)):
                seeds = np.random.SeedSequence(run.seeds.entropy, spawn_key=(*run.seeds.spawn_key, index))
                walk = self._walk = AuxiliaryWalk(
                    self._trial, plan, replace(run, seeds=seeds), self._stage, keep or (lambda: None)
                )
                walk.restore(stored[index]) if index < len(stored) else walk.equilibrate(herd)
                windows = math.ceil((own.samples or walk.fewest_samples) / walk.samples_per_window)
                walk.progress.begin(f"sampling at a time step of {plan.step:g}", windows)
                points.append(sample_until(walk, own, run.team, walk.progress, begun=index < len(stored)))
                run.progress.close()
                _warn_of_doubts(points[-1], walk)
                phases.append(walk.sums.mean_phase()[0])
                herd = walk.herd
                self._finished += [walk.to_tree()] if keep else []
                self._walk = None
        is_free = run.settings.constraint == "free"
        result = self._combined([point.estimate for point in points])
        result.results.update({"average_phase": min(phases)} if is_free else {})
        if any(point.timed_out for point in points):
            reached = errors_reached(result.estimate)
            warnings.warn(
                f"Sampling stopped at max_seconds, with errors of {reached}", QMCWarning, stacklevel=2
            )
        self.herd = None if is_free else herd
        return result

    def _combined(self, points: list[Estimate]) -> MethodResult:
        plan, settings = self._plans[-1], self._run.settings
        # The finest step goes first, to give the variance.
        estimate = combine(points[::-1], list(self._coefficients[::-1]))
        energies, errors = np.transpose([(own.energy.value, own.energy.error) for own in points])
        labels = [_LABELS[settings.constraint], *["finite-time-step"] * (len(points) == 1)]
        labels += ["poor-extrapolation"] * warn_if_poor_fit(self._steps, energies, errors, _STEP_SETTING)
        incidents = np.sum([own.extras["incidents"] for own in points], axis=0)
        results = {
            _STEP_SETTING: np.array(self._steps),
            "step_energies": energies * self._unit,
            "step_energies_error": errors * self._unit,
            "energy_approximation": ", ".join(labels),
            "projection_time_au": plan.time,
            "trial_energy": self._trial.energy * self._unit,
            **dict(zip(INCIDENTS, map(int, incidents), strict=True)),
            "outliers": sum(own.extras["scatter"].outliers for own in points),
        }
        properties = {}
        if self._stage is not None:
            properties = {name: self._extrapolated(points, name) for name in ("dipole", "density_matrix")}
        if self._stage is not None and estimate.columns.n_gradient:
            early = self._extrapolated(points, "early_gradient")
            results["forces_window_drift"], results["forces_window_drift_error"] = (
                own.reshape(-1, 3) * Hartree / Bohr for own in (-early.value, early.error)
            )
            drift = _drift_label(early, estimate, plan.time)
            estimate = replace(estimate, approximations=(*self._stage.slope_omissions, *drift))
        hamiltonian = self._trial.hamiltonian
        diagnostics = {
            "trial": self._trial.name,
            "orbitals": hamiltonian.size,
            "cholesky_vectors": len(hamiltonian.vectors),
            "walkers": plan.walkers * self._run.team.size,
            "blocks": sum(own.extras["scatter"].blocks for own in points),
            "precision": plan.precision.name,
        }
        history = {"blocking": points[-1].extras["blocking"] * [1, self._unit]} if len(points) == 1 else {}
        return MethodResult(estimate, results, properties, diagnostics, history)

    def _extrapolated(self, points: list[Estimate], name: str) -> Part:
        values, errors = (
            np.array(own) for own in zip(*(point.extras[name][:2] for point in points), strict=True)
        )
        error = np.sqrt(np.tensordot(self._coefficients**2, errors**2, 1))
        return Part(np.tensordot(self._coefficients, values, 1), error, np.zeros((0, 0)))


def _drift_label(early: Part, estimate: Estimate, time: float) -> tuple[str, ...]:
    """The early part is what the forces would lose with a shorter memory. It should be nothing."""
    size = np.linalg.norm(early.value)
    if size <= max(5 * np.linalg.norm(early.error), np.linalg.norm(estimate.gradient.error), 1e-6):
        return ()
    warnings.warn(
        "The result was still changing at the end of the projection time, so it may be biased: "
        f"give a projection_time_au above {time:.3g}",
        QMCWarning,
        stacklevel=3,
    )
    return ("unconverged-window",)


def _warn_of_doubts(sampled: Sampled, walk: AuxiliaryWalk) -> None:
    estimate, plan = sampled.estimate, walk.plan
    scatter, capped = estimate.extras["scatter"], estimate.extras["incidents"][0]
    if estimate.samples < walk.fewest_samples:
        warnings.warn(
            f"The projection is too short for a reliable error bar: it needs {walk.fewest_samples} samples "
            f"at each {_STEP_SETTING}",
            QMCWarning,
            stacklevel=3,
        )
    if (share := capped / (scatter.blocks * plan.island * plan.segments * plan.steps)) > _MOST_CAPPED:
        warnings.warn(
            f"The weight was capped in {share:.1%} of the steps, which biases the result: "
            f"use an {_STEP_SETTING} below {plan.step:g}",
            QMCWarning,
            stacklevel=3,
        )
    if scatter.blocks >= _BLOCKS_TO_JUDGE and scatter.largest_share > 0.5:
        warnings.warn(
            f"One block of {scatter.blocks} holds {scatter.largest_share:.0%} of the variance, so the "
            "error bar is itself uncertain. It has been kept. A better trial state has lighter tails",
            QMCWarning,
            stacklevel=3,
        )
