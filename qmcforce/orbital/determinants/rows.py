"""Ratios of sums over the blocks of one Markov chain, and their errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qmcforce.estimates.blocks import error_factors
from qmcforce.runtime.parallel import Team

# A block's row starts with these. With densities, those of `DensityMap.row` follow.
SAMPLES, DENOMINATOR, NUMERATOR, SHIFT, TRACE = range(5)
_FEWEST_MERGED, _MOST_CORRELATION = 16, 0.8


def chain_factors(residuals: np.ndarray, groups: Sequence[slice]) -> np.ndarray:
    """As `error_factors`, for (blocks, 1, quantities).

    One chain can merge down to so few blocks that chance decides the error. Then more are kept, and their
    correlation is taken to decay exponentially.
    """
    factors = error_factors(residuals, np.ones(residuals.shape[:2]), groups, Team())
    if len(factors) >= min(_FEWEST_MERGED, len(residuals)):
        return factors
    count = min(_FEWEST_MERGED, len(residuals))
    factors = np.array([own.sum(axis=0) for own in np.array_split(residuals[:, 0], count)])
    for own in (factors[:, group] for group in groups):
        correlation = np.clip(
            np.sum(own[1:] * own[:-1]) / (np.sum(own**2) or 1.0) + 2 / count, 0, _MOST_CORRELATION
        )
        own *= np.sqrt((1 + correlation) / (1 - correlation) * count / (count - 1))
    return factors


def ratios(rows: np.ndarray, above: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    totals = rows.sum(axis=0)
    # A sum of zero is a lost sign, which `_check` names.
    divisors = np.where(totals[below] == 0, 1.0, totals[below])
    values = totals[above] / divisors
    return values, ((rows[:, above] - values * rows[:, below]) / divisors)[:, None]


def ratio_of(rows: np.ndarray, above: int, below: int) -> tuple[float, float]:
    """Of two columns' sums, with its error."""
    (value,), residuals = ratios(rows, np.array([above]), np.array([below]))
    return float(value), float(np.linalg.norm(chain_factors(residuals, [slice(1)])))
