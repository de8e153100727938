"""The values of several states at the same positions, and their norms in terms of one another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from qmcforce.kernels.compiling import EntryPoint
from qmcforce.kernels.lanes import Array, plain, zeros
from qmcforce.realspace.sampling.pack import Batch, Measure
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.runtime.parallel import Team
from qmcforce.wavefunctions.trial import Trial, Walkers, make_walkers, refresh, variant
from qmcforce.wavefunctions.whole_jastrow import drain_jastrow


@EntryPoint
def read_amplitudes(trial: Trial, walkers: Walkers, positions: Array, out: Array) -> None:
    """out[s] = (Φ, J less a constant) at each set of positions, for a sum of determinants."""
    for s in range(len(positions)):
        for i in range(positions.shape[1]):
            walkers.particles[i] = positions[s, i]
        refresh(trial, walkers)
        out[s, 0] = walkers.antisymmetric.own.total[0]
        if trial.jastrow.present:
            out[s, 1] = drain_jastrow(trial, walkers)


class Amplitudes(NamedTuple):
    signs: np.ndarray  # (steps, walkers)
    logs: np.ndarray  # ln|Ψ|, less a constant


class AmplitudeReader:
    """One thread's working memory, for trial functions that differ from this one in their numbers alone."""

    def __init__(self, trial: Trial, announce: Callable[[], None] = lambda: None) -> None:
        self._walkers = make_walkers(trial)
        read_amplitudes.prepare(
            variant(trial), (trial, self._walkers, zeros("vector", 0, 1), zeros("real", 0, 2)), announce
        )

    def __call__(self, trial: Trial, positions: np.ndarray) -> Amplitudes:
        """At `positions` (steps, electrons, 3, walkers)."""
        lanes, out = zeros("vector", *positions.shape[:2]), zeros("real", len(positions), 2)
        plain(lanes)[...] = positions
        read_amplitudes(trial, self._walkers, lanes, out)
        values, exponents = plain(out).swapaxes(0, 1)
        return Amplitudes(
            np.sign(values), np.log(np.maximum(np.abs(values), np.finfo(float).tiny)) + exponents
        )


class Cloud(NamedTuple):
    """This rank's samples of one state."""

    positions: np.ndarray  # (steps, electrons, 3, walkers), with each thread's steps after the last one's
    weights: np.ndarray  # (steps, walkers)

    @classmethod
    def of(cls, sampler: Sampler, samples: float) -> Cloud:
        """`samples` is the total over all ranks."""
        batches: list[list[Batch]] = [[] for _ in range(sampler.threads)]
        steps = max(2, round(samples / sampler.samples_per_step))
        sampler.run(steps, Measure(positions=True), lambda _, thread, batch: batches[thread].append(batch))
        every = [batch for own in batches for batch in own]
        return cls(np.vstack([own.positions for own in every]), np.vstack([own.weights for own in every]))


def shared_log_norms(logs: Sequence[np.ndarray], weights: Sequence[np.ndarray], team: Team) -> np.ndarray:
    """ln‖Ψ_k‖/‖Ψ_0‖, from ln|Ψ_k| (states, steps, walkers) at the weighted samples of each state in turn.

    All samples together follow Σ_k Ψ_k², in which each state's share must be the same. The shares are
    bounded, where a plain ratio of two states is not (Shirts and Chodera, JCP 129, 124105, 2008).
    """
    own_shares = np.concatenate([own.ravel() / team.sum(own.sum(keepdims=True)).item() for own in weights])
    every = 2 * np.hstack(team.gather(np.hstack([own.reshape(len(own), -1) for own in logs])))
    shares = np.concatenate(team.gather(own_shares))
    first = np.array([np.median(every[k] - every[0]) for k in range(len(every))])

    def cost(norms: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = every - every[0] - norms[:, None]
        return shares @ special.logsumexp(scaled, axis=0) + norms.sum(), 1 - special.softmax(
            scaled, axis=0
        ) @ shares

    found = optimize.minimize(
        cost, first, jac=True, method="L-BFGS-B", options={"gtol": 1e-6, "ftol": 1e-14}
    ).x
    return team.broadcast((found - found[0]) / 2)
