"""Error bars for correlated samples, from a bounded number of block sums for each Markov chain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qmcforce.runtime.parallel import Team

_TOLERATED_CORRELATION = 0.1


class BlockSums:
    """Sums over consecutive blocks of steps. When all blocks are full, neighbours merge."""

    def __init__(self, capacity: int, shape: tuple[int, ...]) -> None:
        self._sums = np.zeros((2 * (capacity // 2), *shape))
        self._length = 1
        self._steps = 0

    def add(self, rows: np.ndarray) -> None:
        """One row for each step."""
        self._make_room(len(rows))
        blocks = (self._steps + np.arange(len(rows))) // self._length
        starts = np.flatnonzero(np.diff(blocks, prepend=-1))
        self._sums[blocks[starts]] += np.add.reduceat(rows, starts)
        self._steps += len(rows)

    def _make_room(self, steps: int) -> None:
        while self._steps + steps > self._length * len(self._sums):
            half = len(self._sums) // 2
            self._sums[:half] = _merge_pairs(self._sums)
            self._sums[half:] = 0
            self._length *= 2

    @property
    def sums(self) -> np.ndarray:
        return self._sums[: -(-self._steps // self._length)]


def _merge_pairs(blocks: np.ndarray) -> np.ndarray:
    return np.add.reduceat(blocks, np.arange(0, len(blocks), 2))


def error_factors(
    residuals: np.ndarray, filled: np.ndarray, groups: Sequence[slice], team: Team
) -> np.ndarray:
    """Rows F such that FᵀF, summed over ranks, is the covariance of an estimate.

    `residuals` (blocks, chains, quantities) are the blocks' contributions to the estimate's deviation, and
    `filled` (blocks, chains) is positive where a block has samples. Blocks are merged until neighbours are
    nearly independent (Flyvbjerg and Petersen, JCP 91, 461, 1989), and the remaining correlation is added.
    The quantities of a group share that correction, so that sum rules among them stay exact.
    """
    while True:
        squares = (residuals * residuals).sum(axis=(0, 1))
        products = (residuals[1:] * residuals[:-1]).sum(axis=(0, 1))
        local = [np.count_nonzero(filled), *(x[group].sum() for x in (squares, products) for group in groups)]
        totals = team.sum(np.array(local, float))
        count, (variances, lagged) = totals[0], totals[1:].reshape(2, -1)
        correlations = np.divide(lagged, variances, out=np.zeros_like(lagged), where=variances > 0)
        if len(residuals) == 1 or not correlations.max() > _TOLERATED_CORRELATION + count**-0.5:
            break
        residuals, filled = _merge_pairs(residuals), _merge_pairs(filled)
    scales = np.zeros(residuals.shape[2])
    for group, correlation in zip(groups, correlations, strict=True):
        scales[group] = np.sqrt((1 + 2 * max(correlation, 0)) * count / max(count - 1, 1))
    return residuals.reshape(-1, residuals.shape[2]) * scales


def blocking_curve(residuals: np.ndarray, samples: float, team: Team) -> np.ndarray:
    """Rows of samples per block and the plain error, as blocks (the first axis) merge down to about eight."""
    rows = []
    while True:
        count, squares = team.sum(np.array([residuals.size, np.sum(residuals**2)]))
        rows.append((samples / count, np.sqrt(squares * count / max(count - 1, 1))))
        if len(residuals) == 1 or count < 16:
            return np.array(rows)
        residuals = _merge_pairs(residuals)
