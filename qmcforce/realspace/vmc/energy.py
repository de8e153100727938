"""The energy and its derivatives by nuclei and strain, with their joint covariance.

With weighted means ⟨·⟩, the derivative is ⟨dE_L⟩ + 2(⟨E_L dlnΨ⟩ − ⟨E_L⟩⟨dlnΨ⟩). It is a function of several
means, so its error is found by linearising it in each block's sums.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmcforce.estimates.blocks import BlockSums, blocking_curve, error_factors
from qmcforce.estimates.estimate import Columns, Estimate
from qmcforce.kernels.lanes import WIDTH
from qmcforce.realspace.sampling.pack import Batch
from qmcforce.runtime.parallel import Team

_COUNT, _WEIGHT, _ENERGY, _SQUARE, _SLOPES = range(5)


def slope_columns(n_atoms: int, with_forces: bool) -> Columns:
    """The kernels differentiate by the strain even in a molecule."""
    return Columns(3 * n_atoms, 6) if with_forces else Columns()


def row_length(n_slopes: int) -> int:
    return _SLOPES + 3 * n_slopes


def weighted_rows(batch: Batch, counted: np.ndarray | float, n: int) -> np.ndarray:
    """(steps, quantities, walkers) all that must be summed, for the energy and `n` derivatives."""
    rows = np.empty((len(batch.weights), row_length(n), batch.weights.shape[1]))
    rows[:, _COUNT] = counted
    weights = rows[:, _WEIGHT] = batch.weights * counted
    weighted = rows[:, _ENERGY] = weights * batch.energies
    rows[:, _SQUARE] = weighted * batch.energies
    np.multiply(weights[:, None], batch.slopes[:, 0], out=rows[:, _SLOPES : _SLOPES + n])
    np.multiply(weights[:, None], batch.slopes[:, 1], out=rows[:, _SLOPES + n : _SLOPES + 2 * n])
    np.multiply(weighted[:, None], batch.slopes[:, 1], out=rows[:, _SLOPES + 2 * n :])
    return rows


class Linearised(NamedTuple):
    values: np.ndarray
    variance: float
    samples: float
    residuals: np.ndarray  # (blocks, chains, values) each block's contribution to their deviation
    counts: np.ndarray  # (blocks, chains) of samples
    weights: np.ndarray  # likewise


def linearised(sums: np.ndarray, team: Team) -> Linearised:
    """From sums (blocks, chains, quantities) of `weighted_rows`."""
    totals = team.sum(sums.sum(axis=(0, 1)))
    means = totals / totals[_WEIGHT]
    deviations = (sums - sums[..., _WEIGHT, None] * means) / totals[_WEIGHT]
    energy, energy_deviation = means[_ENERGY], deviations[..., _ENERGY, None]
    direct, log, product = means[_SLOPES:].reshape(3, -1)
    direct_deviation, log_deviation, product_deviation = np.split(deviations[..., _SLOPES:], 3, axis=-1)
    pulay_deviation = product_deviation - energy * log_deviation - log * energy_deviation
    return Linearised(
        values=np.append(energy, direct + 2 * (product - energy * log)),
        variance=max(means[_SQUARE] - energy**2, 0.0),
        samples=totals[_COUNT],
        residuals=np.concatenate([energy_deviation, direct_deviation + 2 * pulay_deviation], axis=-1),
        counts=sums[..., _COUNT],
        weights=sums[..., _WEIGHT],
    )


class EnergySums:
    """Block sums for every twist and thread of this rank.

    Each walker is a chain of its own, unless walkers branch. Then a step is `pooled_packs` rows of a batch,
    and all their walkers make one chain.
    """

    def __init__(
        self,
        twist_weights: np.ndarray,
        threads: int,
        columns: Columns,
        pooled_packs: int = 0,
        lanes: int = WIDTH,
    ) -> None:
        self._twist_weights, self._columns, self._pooled_packs = twist_weights, columns, pooled_packs
        chains = 1 if pooled_packs else lanes
        capacity = int(np.clip(2048 // (chains * threads * len(twist_weights)), 8, 128))
        shape = (row_length(columns.n_slopes), chains)
        self._blocks = [[BlockSums(capacity, shape) for _ in range(threads)] for _ in twist_weights]

    def add(self, twist: int, thread: int, batch: Batch, counted: np.ndarray | float = 1.0) -> None:
        """`counted` is 1 for each walker whose samples are wanted, and 0 for the rest."""
        rows = weighted_rows(batch, counted, self._columns.n_slopes)
        if self._pooled_packs:
            rows = rows.reshape(-1, self._pooled_packs, *rows.shape[1:]).sum(axis=(1, 3))[..., None]
        self._blocks[twist][thread].add(rows)

    def estimate(self, team: Team) -> Estimate:
        """Twists are sampled independently, so their weighted covariances add."""
        parts = [self._one_twist(blocks, team) for blocks in self._blocks]
        values, variances, counts, factors = zip(*parts, strict=True)
        joined = np.vstack([weight * rows for weight, rows in zip(self._twist_weights, factors, strict=True)])
        mean, variance = self._twist_weights @ np.array(values), float(self._twist_weights @ variances)
        return Estimate.from_columns(self._columns, mean, joined, team, variance, round(sum(counts)))

    def twist_energies(self, team: Team) -> np.ndarray:
        return np.array([self._one_twist(blocks, team)[0][0] for blocks in self._blocks])

    def blocking(self, team: Team) -> np.ndarray:
        """Rows of samples per block, and the energy's error if such blocks were independent."""
        sums = [np.concatenate([own.sums[:, :_SQUARE] for own in blocks], axis=2) for blocks in self._blocks]
        totals = team.sum(np.array([own.sum(axis=(0, 2)) for own in sums]))
        residuals = np.concatenate(
            [
                weight
                * (own[:, _ENERGY] - own[:, _WEIGHT] * total[_ENERGY] / total[_WEIGHT])
                / total[_WEIGHT]
                for weight, own, total in zip(self._twist_weights, sums, totals, strict=True)
            ],
            axis=1,
        )
        return blocking_curve(residuals, totals[:, _COUNT].sum(), team)

    def _one_twist(
        self, blocks: Sequence[BlockSums], team: Team
    ) -> tuple[np.ndarray, float, float, np.ndarray]:
        sums = np.concatenate([own.sums for own in blocks], axis=2).transpose(0, 2, 1)
        values, variance, samples, residuals, counts, _ = linearised(sums, team)
        return values, variance, samples, error_factors(residuals, counts, self._columns.parts, team)
