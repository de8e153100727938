"""The momentum update that turns force noise into part of the thermostat.

Matthews and Weare, "Langevin Markov chain Monte Carlo with stochastic gradients" (NOGIN, 2018).
"""

from __future__ import annotations

import numpy as np
from ase import units

from qmcforce.dynamics._reaching import SavedState

Pair = tuple[np.ndarray, np.ndarray]

_MEMORY = 200  # steps
# The most heating that the correction is trusted to remove.
_CORRECTABLE_HEATING = 0.15
# Damping u stands for a friction 2u / timestep. Above this, momentum is lost within four steps.
_OVERDAMPED = 0.125


class NoisyKick:
    """p ← (I − u)(I + u)⁻¹ (p + k) + k, for a half kick k whose covariance is kT·u.

    Arrays are mass-scaled, and their first axis runs over beads.

    If u is an estimate with error δ, the update keeps the Maxwell distribution on average only once
    2⟨δ (I + u)⁻¹ δ⟩ is added to it. The size of δ shows in how roughly u varies from step to step. Where the
    correction would be large, u is first drawn towards its running mean. No more is smoothed than must
    be, because a mean lags behind noise that depends on position.
    """

    def __init__(self) -> None:
        self._count = 0
        self._mean = self._previous = self._change = np.zeros(0)
        # Running means of |δ|², and of the squared distance of u from its mean.
        self._scatter = self._spread = 0.0

    def apply(
        self, momenta: np.ndarray, half_kick: np.ndarray, noise: np.ndarray | None, added: float
    ) -> np.ndarray:
        """The new momenta. u is `noise`, the part estimated for the forces, plus `added` times I."""
        # (I − u)(I + u)⁻¹ = 2 (I + u)⁻¹ − I
        if noise is None:
            return 2 * (momenta + half_kick) / (1 + added) - momenta
        damping = self._debiased(noise) + (1 + added) * np.eye(momenta.shape[-1])
        return 2 * np.linalg.solve(damping, (momenta + half_kick)[..., None])[..., 0] - momenta

    def apply_with_shared(
        self, momenta: Pair, half_kicks: Pair, noise: np.ndarray | None, added: tuple[float, float]
    ) -> Pair:
        """The same for pairs of the beads' own momenta and some that they share.

        Each bead's `noise` is over its own and then the shared ones, whose u is the sum over the beads.
        """
        own, shared = (now + half for now, half in zip(momenta, half_kicks, strict=True))
        if noise is None:
            own, shared = own / (1 + added[0]), shared / (1 + added[1])
        else:
            noise, size = self._debiased(noise), own.shape[1]
            blocks, couplings = noise[:, :size, :size] + (1 + added[0]) * np.eye(size), noise[:, :size, size:]
            # The beads are eliminated first, which keeps the matrices as small as one bead's.
            solved = np.linalg.solve(blocks, np.concatenate([own[..., None], couplings], axis=2))
            passed = (couplings.mT @ solved).sum(axis=0)
            corner = noise[:, size:, size:].sum(axis=0) + (1 + added[1]) * np.eye(len(shared))
            shared = np.linalg.solve(corner - passed[:, 1:], shared - passed[:, 0])
            own = solved[..., 0] - solved[..., 1:] @ shared
        return 2 * own - momenta[0], 2 * shared - momenta[1]

    def overdamping(self, timestep: float) -> str | None:
        """What to tell the user, if the noise alone overdamps some coordinate."""
        worst = np.einsum("bii->i", self._mean).max() / len(self._mean) if self._count else 0.0
        if worst <= _OVERDAMPED:
            return None
        friction = 2 * worst / (timestep / units.fs)
        factor = np.sqrt(worst / _OVERDAMPED)
        return (
            f"the force noise alone overdamps the dynamics (friction up to {friction:.2g}/fs), so the atoms "
            f"explore slowly: divide target_force_error by at least {np.ceil(10 * factor) / 10:.1f}, "
            "or raise samples, or shorten timestep"
        )

    def get_state(self) -> SavedState:
        return {
            "count": self._count,
            "mean": self._mean,
            "previous": self._previous,
            "change": self._change,
            "scatter": self._scatter,
            "spread": self._spread,
        }

    def set_state(self, state: SavedState) -> None:
        self._count, self._scatter, self._spread = state["count"], state["scatter"], state["spread"]
        self._mean, self._previous, self._change = state["mean"], state["previous"], state["change"]

    def _debiased(self, estimate: np.ndarray) -> np.ndarray:
        if self._count == 0:
            self._mean, self._previous, self._change = estimate, estimate, np.zeros_like(estimate)
        self._count += 1
        weight = 1 / min(self._count, _MEMORY)
        deviation, change = estimate - self._mean, estimate - self._previous
        # A second difference holds six times the variance of independent errors, but little of a trend.
        roughness = change - self._change
        self._scatter += weight * (float(np.vdot(roughness, roughness)) / 6 - self._scatter)
        self._spread += weight * (float(np.vdot(deviation, deviation)) - self._spread)
        self._mean, self._previous, self._change = self._mean + weight * deviation, estimate, change
        if self._scatter == 0:
            return estimate

        # For an estimate from Gaussian blocks, the correction is nearly proportional to u.
        heating = 2 * self._scatter / (np.einsum("bii->", self._mean) + np.vdot(self._mean, self._mean))
        signal = 1 - self._scatter / max(self._spread, self._scatter)
        trust = min(max(np.sqrt(_CORRECTABLE_HEATING / heating), signal), 1.0)
        # Dividing covers the next order too, since the correction scales up δ along with u.
        correction = 1 / (1 - min(trust**2 * heating, 2 * _CORRECTABLE_HEATING))
        return correction * (self._mean + trust * (estimate - self._mean))
