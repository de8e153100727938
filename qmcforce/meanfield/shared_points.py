"""A cell's basis at points that are shared out among the ranks, and the sums over those points."""

from __future__ import annotations

import numpy as np

from qmcforce.kernels.lanes import Precision
from qmcforce.meanfield import quadrature
from qmcforce.meanfield.point_tables import PointTables
from qmcforce.runtime.parallel import Team

# Few enough that a block stays in the cache while it is transposed.
_POINTS_AT_ONCE = 256


class SharedPoints:
    """Tables hold this rank's `own` points. Densities and potentials are over all, on every rank."""

    def __init__(self, tables: PointTables, points: np.ndarray, precision: Precision, team: Team) -> None:
        self._team, self._count, self._real = team, len(points), precision.real
        self.own = team.share(len(points))
        expansion, points = tables.expansion.T.astype(precision.real), points[self.own]
        self.values = np.empty((len(points), expansion.shape[0]), tables.number(precision))
        for first in range(0, len(points), _POINTS_AT_ONCE):
            block = slice(first, first + _POINTS_AT_ONCE)
            self.values[block] = (expansion @ tables.values(points[block], precision)).T

    def orbitals(self, coefficients: np.ndarray) -> np.ndarray:
        """(own points, orbitals)."""
        return self.values @ coefficients.astype(self.values.dtype)

    def densities(self, orbitals: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        """(spins, points), for a table from `orbitals`."""
        parts: np.ndarray = orbitals.view(self._real)
        weights: np.ndarray = np.repeat(occupations, parts.shape[1] // orbitals.shape[1], axis=1).astype(
            self._real
        )
        return self.joined(weights @ (parts * parts).T)

    def joined(self, share: np.ndarray) -> np.ndarray:
        """(..., points) from each rank's (..., own points)."""
        whole = np.zeros((*share.shape[:-1], self._count))
        whole[..., self.own] = share
        return self._team.sum(whole)

    def matrix(self, weighted_potential: np.ndarray) -> np.ndarray:
        return self._team.sum(quadrature.potential_matrix(self.values, weighted_potential[self.own]))

    def applied(self, weighted_potential: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        """`matrix` times the coefficients behind a table from `orbitals`, at a fraction of its cost."""
        weighted = weighted_potential[self.own, None].astype(self._real) * orbitals
        return self._team.sum((weighted.conj().T @ self.values).conj().T)
