"""What a few steps do to a walker's weight, under each way of holding its phase."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.orbital.afqmc.stepper import StepReports


class Reweighting(NamedTuple):
    factors: (
        np.ndarray
    )  # (walkers, steps) on the first weight, after each step. Complex in a free projection.
    phases: np.ndarray  # (walkers,) at the end. Only ph* keeps them.
    is_capped: np.ndarray  # (walkers, steps)


class Constraint:
    """Free projection, which has none. `reference` is the energy at which the total weight stays level."""

    bias_cap, is_free = 0.0, True

    def __init__(self, step: float, offset: float, reference: float) -> None:
        self.step, self._shift, self.reference = step, step * (reference - offset), reference
        self.energy_cap = np.sqrt(2 / step)

    def reweighting(self, moves: StepReports, phases: np.ndarray) -> Reweighting:
        factors = np.exp((moves.log_ratios + self._shift).cumsum(axis=1))
        return Reweighting(factors, phases, np.zeros(factors.shape, bool))

    def _growth(self, moves: StepReports, cosines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The running product of |ratio × I| and the positive cosines, and where the first was capped.

        It has no floor. That would keep walkers that land on a node, where the derivatives are unbounded.
        """
        logarithms = moves.log_ratios.real + moves.log_importances.real + self._shift
        limit = self.step * self.energy_cap
        factors = np.exp(np.minimum(logarithms, limit)) * np.maximum(cosines, 0)
        return factors.cumprod(axis=1), logarithms > limit


class Phaseless(Constraint):
    """Zhang and Krakauer's: Sukurma et al., Eq. 16."""

    bias_cap, is_free = 1.0, False

    def reweighting(self, moves: StepReports, phases: np.ndarray) -> Reweighting:
        factors, is_capped = self._growth(moves, np.cos(moves.log_ratios.imag))
        return Reweighting(factors, phases, is_capped)

    @staticmethod
    def slopes(moves: StepReports, is_capped: np.ndarray) -> np.ndarray:
        """(walkers, steps, 2): the adjoints of the first two `StepReports`, for ln(a step's factor)."""
        return np.stack([~is_capped + 1j * np.tan(moves.log_ratios.imag), ~is_capped], axis=-1)


class KeptPhase(Constraint):
    """ph*: Sukurma et al., Eqs. 21 and 22. The weight here is their W cos θ, and a comb leaves θ alone."""

    bias_cap, is_free = 1.0, False

    def reweighting(self, moves: StepReports, phases: np.ndarray) -> Reweighting:
        path = phases[:, None] + moves.log_ratios.imag.cumsum(axis=1)
        factors, is_capped = self._growth(
            moves, np.cos(moves.log_importances.imag) * (np.abs(path) < np.pi / 2)
        )
        return Reweighting(factors * np.cos(path) / np.cos(phases)[:, None], path[:, -1], is_capped)


CONSTRAINTS = {"phaseless": Phaseless, "ph*": KeptPhase, "free": Constraint}


def comb(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, as many indices into the flat array, drawn by weight with one random number."""
    rows, count = weights.shape
    # A row that has died out keeps its walkers, whose weight stays zero.
    ends = np.where(weights.any(axis=1, keepdims=True), weights, 1.0).cumsum(axis=1)
    teeth = np.ceil(ends / ends[:, -1:] * count - rng.random((rows, 1))).astype(int)
    return np.repeat(np.arange(weights.size), np.diff(teeth, prepend=0).ravel())
