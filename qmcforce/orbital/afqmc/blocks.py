"""One row of sums for each island and window, and the estimates that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmcforce.estimates.blocks import blocking_curve, error_factors
from qmcforce.estimates.estimate import Columns, Estimate, Part
from qmcforce.orbital.afqmc.window import INCIDENTS
from qmcforce.orbital.slopes.last_stage import BlockDerivatives
from qmcforce.runtime.parallel import Team
from qmcforce.store.tree import Tree

# A row starts with these. The slopes, their early part and the dipole follow.
_SAMPLES, _WEIGHT, _MODULUS, _ENERGY, _SQUARE, _LATE_WEIGHT, _FIXED = range(7)
# In standard deviations as the median gives them, which outliers do not widen.
_OUTLYING, _MEDIAN_DEVIATION = 6.0, 0.6745


class Scatter(NamedTuple):
    blocks: int
    outliers: int
    largest_share: float  # of one block in the variance


class IslandSums:
    """This rank's. Energies are counted from the trial's."""

    def __init__(self, columns: Columns, team: Team) -> None:
        self._columns, self._team = columns, team
        self._windows: list[np.ndarray] = []  # each (islands, numbers)
        self.incidents = np.zeros(len(INCIDENTS), int)
        # Σ x, Σ x² and Σ x w for the density matrix, whose rows would be too many to keep.
        self._density_moments: np.ndarray | float = 0.0

    def add_energies(
        self, weights: np.ndarray, energies: np.ndarray, controls: np.ndarray, counted: np.ndarray
    ) -> None:
        """A new window. Each is (measurements, islands, walkers)."""
        terms = 1, weights, np.abs(weights), weights * energies - controls, weights * energies**2, 0
        self._windows.append(np.transpose([np.real(own * counted).sum(axis=(0, 2)) for own in terms]))

    def add_derivatives(self, weights: np.ndarray, parts: Sequence[tuple[BlockDerivatives, ...]]) -> None:
        """For the islands of the last window, each in a late and an early part."""
        rows = []
        for weight, (first, second) in zip(weights, parts, strict=True):
            rows.append([*(first.slopes + second.slopes), *second.slopes, *(first.dipole + second.dipole)])
            density = first.density + second.density
            self._density_moments += np.array([density, density**2, density * weight])
        self._windows[-1][:, _LATE_WEIGHT] = weights
        self._windows[-1] = np.hstack([self._windows[-1], rows])

    def mean_energy(self) -> float:
        totals = self._team.sum(np.sum([own[:, :_FIXED].sum(axis=0) for own in self._windows], axis=0))
        return float(totals[_ENERGY] / totals[_WEIGHT])

    def _rows(self) -> np.ndarray:
        """(windows, islands, numbers). A run that went on with other threads has other numbers of islands."""
        rows = np.zeros((len(self._windows), max(map(len, self._windows)), self._windows[0].shape[1]))
        for row, own in zip(rows, self._windows, strict=True):
            row[: len(own)] = own
        return rows

    def _ratios(self, rows: np.ndarray, above: list[int], below: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Their values, and each block's contribution to their deviation."""
        totals = self._team.sum(rows.sum(axis=(0, 1)))
        values = totals[above] / totals[below]
        return values, (rows[..., above] - values * rows[..., below]) / totals[below]

    def estimate(self, trial_energy: float, final: bool) -> Estimate:
        rows, team, columns = self._rows(), self._team, self._columns
        derived = list(range(_FIXED, rows.shape[2]))
        values, residuals = self._ratios(rows, [_ENERGY, *derived], [_WEIGHT] + [_LATE_WEIGHT] * len(derived))
        samples, weight, square = team.sum(rows[..., [_SAMPLES, _WEIGHT, _SQUARE]].sum(axis=(0, 1)))
        variance, main = max(float(square / weight - values[0] ** 2), 0.0), 1 + columns.n_slopes
        values[0] += trial_energy
        factors = error_factors(residuals[..., :main], rows[..., _SAMPLES], columns.parts, team)
        estimate = Estimate.from_columns(columns, values[:main], factors, team, variance, round(samples))
        if not final:
            return estimate
        extras = {
            "scatter": self._scatter(residuals[..., columns.parts[-1]], rows[..., _SAMPLES] > 0),
            "incidents": team.sum(self.incidents),
            "blocking": blocking_curve(residuals[..., 0], samples, team),
        }
        if derived:
            extras["density_matrix"] = self._density(rows[..., _LATE_WEIGHT])
            early, dipole = slice(main, main + columns.n_gradient), slice(main + columns.n_slopes, None)
            for name, own in (("early_gradient", early), ("dipole", dipole)):
                factors = (
                    error_factors(residuals[..., own], rows[..., _SAMPLES], [slice(None)], team)
                    if values[own].size
                    else np.zeros((0, 0))
                )
                extras[name] = Part(values[own], np.sqrt(team.sum((factors**2).sum(axis=0))), factors)
        return replace(estimate, extras=extras)

    def mean_phase(self) -> tuple[float, float]:
        """Σ w/Σ|w| and its error."""
        (value,), residuals = self._ratios(self._rows(), [_WEIGHT], [_MODULUS])
        return float(value), float(np.sqrt(self._team.sum(np.sum(residuals**2, keepdims=True)).item()))

    def _density(self, weights: np.ndarray) -> Part:
        first, second, mixed = self._team.sum(np.asarray(self._density_moments))
        count, total, squares = self._team.sum(
            np.array([np.count_nonzero(weights), weights.sum(), np.sum(weights**2)])
        )
        mean = first / total
        deviations = np.maximum(second - 2 * mean * mixed + mean**2 * squares, 0)
        return Part(mean, np.sqrt(deviations * count / max(count - 1, 1)) / total, np.zeros((0, 0)))

    def _scatter(self, residuals: np.ndarray, filled: np.ndarray) -> Scatter:
        sizes = np.concatenate(self._team.gather(np.linalg.norm(residuals, axis=2)[filled]))
        # An exact trial state leaves only rounding.
        if sizes.max() < 1e-9:
            return Scatter(len(sizes), 0, 0.0)
        outliers = np.count_nonzero(sizes > _OUTLYING * np.median(sizes) / _MEDIAN_DEVIATION)
        return Scatter(len(sizes), int(outliers), float(sizes.max() ** 2 / np.sum(sizes**2)))

    def to_tree(self) -> Tree:
        """Without derivatives, and for all ranks."""
        rows = self._rows() if self._windows else np.zeros((0, 0, _FIXED))
        return {
            "rows": np.concatenate(self._team.gather(rows), axis=1),
            "incidents": self._team.sum(self.incidents),
        }

    def restore(self, tree: Tree) -> None:
        self._windows = list(tree["rows"][:, self._team.share(tree["rows"].shape[1])])
        self.incidents = tree["incidents"] * self._team.is_root
