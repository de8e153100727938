"""Overlaps and transition dipoles, from the samples of all states together.

Those follow Σ_k Ψ_k², so every ratio Ψ_kΨ_m/ΣΨ² is bounded (Wheeler, Kleiner and Wagner, Electron. Struct.
6, 025001, 2024).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from qmcforce.estimates.blocks import error_factors
from qmcforce.realspace.excited.amplitudes import AmplitudeReader, Cloud, shared_log_norms
from qmcforce.realspace.excited.penalty import LowerState
from qmcforce.realspace.model import Model
from qmcforce.realspace.sampling.pack import Measure, Pack
from qmcforce.runtime.parallel import Team
from qmcforce.wavefunctions.trial import Trial

_BLOCKS = 16
# A state's squared impurity is about its excess energy over the gap. So much of it lies along any one
# transition, by the scatter over seeds of LiH and water.
_IMPURITY_SHARE, _LEAST_GAP = 0.04, 0.06


class Transitions(NamedTuple):
    """From each lower state to the last: its overlap, and then its dipole. Their common sign is arbitrary."""

    values: np.ndarray  # (lower states, 4)
    errors: np.ndarray
    samples: float  # of each state

    def with_parameter_noise(
        self, excesses: Sequence[float], gaps: Sequence[float], above: float
    ) -> Transitions:
        """`excesses` are what noise adds to each state's energy, and `above` is the gap to the next state up.

        That one mixes with the last state, which changes its dipoles and not its overlaps.
        """
        *lower, top = excesses
        below = np.maximum(gaps, _LEAST_GAP)[:, None]
        nearest = np.minimum(below, [np.inf, *[max(above, _LEAST_GAP)] * 3])
        impurities = np.array(lower)[:, None] / below + top / nearest
        ratios = _IMPURITY_SHARE * impurities * self.samples
        return self._replace(errors=self.errors * np.sqrt(1 + ratios))


def measure_transitions(
    model: Model,
    lower: Sequence[LowerState],
    trial: Trial,
    cloud: Cloud,
    rng: np.random.Generator,
    team: Team,
) -> Transitions:
    """`trial` and `cloud` are the last state's."""
    trials, clouds = [*(own.trial for own in lower), trial], [*(own.cloud for own in lower), cloud]
    readers = [AmplitudeReader(own) for own in trials]
    read = [
        np.swapaxes([reader(own, at.positions) for reader, own in zip(readers, trials, strict=True)], 0, 1)
        for at in clouds
    ]
    norms = shared_log_norms([logs for _, logs in read], [own.weights for own in clouds], team)
    weights = [own.weights / team.sum(own.weights.sum(keepdims=True)) for own in clouds]
    shares, products = [], []
    for (signs, logs), at in zip(read, clouds, strict=True):
        scaled = signs * np.sqrt(special.softmax(2 * (logs - norms[:, None, None]), axis=0))
        terms = (scaled[:-1] * scaled[-1])[:, None] * _operators(model, lower, trial, at.positions, rng)
        shares.append(scaled**2)
        products.append(terms.reshape(-1, *at.weights.shape))

    def with_shares(terms: list[np.ndarray]) -> np.ndarray:
        each = zip(weights, shares, terms, strict=True)
        return team.sum(np.sum([np.einsum("sw,ksw,xsw->kx", *own) for own in each], axis=0))

    # A sample also changes the norms, through the condition on the shares, and those change every value.
    mixed, units = with_shares(products), np.eye(len(trials))
    values, owners = mixed.sum(axis=0), np.repeat(units[:-1] + units[-1], 4, axis=0)
    through_norms = np.linalg.pinv(units - with_shares(shares), 1e-4) @ (mixed - owners.T * values / 2)
    influences = (
        own + np.tensordot(through_norms.T, share, 1) for own, share in zip(products, shares, strict=True)
    )
    variances = np.sum([_variances(*own, team) for own in zip(weights, influences, strict=True)], axis=0)
    samples = team.sum(np.array([np.mean([own.size for own in weights])])).item()
    return Transitions(values.reshape(-1, 4), np.sqrt(variances).reshape(-1, 4), samples)


def _operators(
    model: Model, lower: Sequence[LowerState], trial: Trial, positions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(lower states, 4, steps, walkers) 1 with its `control`, and the dipole about the centre of charge."""

    def local_energies(own: Trial) -> np.ndarray:
        return Pack(own, model.hamiltonian).visit(own, positions, rng, Measure()).energies

    system = model.system
    centre = system.charges @ system.positions / system.charges.sum()
    dipoles = (system.n_electrons * centre[:, None] - positions.sum(axis=1)).swapaxes(0, 1)
    last = local_energies(trial) if any(own.control for own in lower) else 0.0
    return np.array(
        [
            np.insert(
                dipoles,
                0,
                1 - own.control * (last - local_energies(own.trial)) if own.control else 1.0,
                axis=0,
            )
            for own in lower
        ]
    )


def _variances(weights: np.ndarray, terms: np.ndarray, team: Team) -> np.ndarray:
    """Of the means of terms (quantities, steps, walkers), whose weights add up to one over all ranks."""
    means = team.sum(np.tensordot(terms, weights))
    residuals = weights[..., None] * (np.moveaxis(terms, 0, -1) - means)
    blocks = np.add.reduceat(residuals, np.unique(np.arange(_BLOCKS) * len(weights) // _BLOCKS))
    factors = error_factors(
        blocks, np.ones(blocks.shape[:2]), [slice(k, k + 1) for k in range(len(means))], team
    )
    return team.sum((factors**2).sum(axis=0))
