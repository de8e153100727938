"""Bring the walkers into equilibrium while tuning the step and the guiding function."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from qmcforce.errors import RunError
from qmcforce.realspace.sampling.ensemble import LONGEST_STEP
from qmcforce.realspace.sampling.pack import Batch, Measure
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.runtime.progress import Progress

_ACCEPTANCE = 0.42
_MEAN_WEIGHT = 0.7
_SWEEPS_PER_ROUND = 24
_MOST_ROUNDS = 30


def equilibrate(sampler: Sampler, progress: Progress, fresh: bool) -> bool:
    """Run rounds until the tuning has settled and the walkers' energies have stopped drifting.

    The drift is the change of each walker's mean energy between two rounds, and it must be within three
    standard errors of zero. Returns whether that happened.
    """
    steps = max(2, (_SWEEPS_PER_ROUND if fresh else _SWEEPS_PER_ROUND // 4) // sampler.sweeps)
    previous = None
    for number in range(_MOST_ROUNDS):
        energies, tuned = _round(sampler, steps, gain=1.0 if fresh else 0.3)
        if previous is not None and tuned and (number >= 3 or not fresh):
            change = (energies - previous).ravel()
            count, total, squares = sampler.team.sum(np.array([len(change), change.sum(), change @ change]))
            if total**2 * (count - 1) <= 9 * (count * squares - total**2) + 1e-18:
                return True
            steps += (steps + 1) // 2 if number < 12 else 0
        previous = energies
        progress.update(None, f"round {number + 1}")
    return False


def _round(sampler: Sampler, steps: int, gain: float) -> tuple[np.ndarray, bool]:
    """Each walker's mean energy, and whether the acceptance was near its target."""
    batches: list[list[list[Batch]]] = [[[] for _ in range(sampler.threads)] for _ in sampler.ensembles]
    sampler.run(steps, Measure(), lambda twist, thread, batch: batches[twist][thread].append(batch))
    means, tuned = [], True
    for ensemble, by_thread in zip(sampler.ensembles, batches, strict=True):
        weights, energies, node_proximity, accepted = (
            np.hstack([np.vstack([getattr(batch, name) for batch in own]) for own in by_thread])
            for name in ("weights", "energies", "node_proximity", "acceptance")
        )
        means.append((weights * energies).sum(axis=0) / weights.sum(axis=0))
        usable = np.isfinite(energies).all() and np.isfinite(node_proximity).all()
        local = [accepted.mean(), _log_strength(weights, node_proximity) if usable else np.nan]
        acceptance, log_strength = sampler.team.sum(np.array(local)) / sampler.team.size
        if not np.isfinite(log_strength):
            raise RunError("The wavefunction vanishes or overflows: check the geometry and the basis")
        at_limit = acceptance > _ACCEPTANCE and ensemble.step >= LONGEST_STEP
        tuned &= abs(acceptance - _ACCEPTANCE) < 0.12 or at_limit
        growth, strength = np.clip((acceptance + 0.05) / (_ACCEPTANCE + 0.05), 0.4, 2.0), np.exp(log_strength)
        ensemble.tune(
            ensemble.step * float(growth**gain),
            strength**gain * (ensemble.epsilon_squared or strength) ** (1 - gain),
        )
    return np.array(means), tuned


def _log_strength(weights: np.ndarray, node_proximity: np.ndarray) -> float:
    """ln(1/Q₀) such that Q/Q₀ leaves the target weight, on average over |Ψ|²."""

    def excess(log_strength: float) -> float:
        return np.average(1 / (1 + np.exp(log_strength) * node_proximity), weights=weights) - _MEAN_WEIGHT

    return brentq(excess, -np.log(node_proximity.max()) - 5, -np.log(node_proximity.min()) + 5, xtol=1e-3)
