"""Symmetric linear equations with many right-hand sides, solved in one growing subspace."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_MOST_ROUNDS = 60
_LEAST_DIAGONAL = 0.1


class Subspace:
    """Solves A x = r, given products with A. It may be indefinite. Later solves reuse the earlier products.

    Eigenvectors of A whose eigenvalue is smaller in size than `flatness` are left out of x, and those that
    have been met are the rows of `flat`.
    """

    def __init__(
        self,
        times: Callable[[np.ndarray], np.ndarray],
        diagonal: np.ndarray,
        flatness: float,
        tolerance: float = 1e-4,
    ) -> None:
        self._times, self._flatness, self._tolerance = times, flatness, tolerance
        self._diagonal = np.maximum(np.abs(diagonal), _LEAST_DIAGONAL)
        self._basis = self._products = self.flat = np.zeros((0, len(diagonal)))

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """A row x for each row r. Raises LinAlgError if they do not converge."""
        scale = np.linalg.norm(sides, axis=1).max() or 1.0
        for _ in range(_MOST_ROUNDS):
            projected = self._basis @ self._products.T
            values, vectors = np.linalg.eigh((projected + projected.T) / 2)
            kept = np.abs(values) >= self._flatness
            stiff, flat = vectors[:, kept].T, vectors[:, ~kept].T
            weights = (sides @ self._basis.T @ stiff.T / values[kept]) @ stiff
            self.flat = flat @ self._basis
            # A direction that only seems flat, because the subspace is small, must be refined too.
            residuals = self._outside(
                np.vstack([(weights @ self._products - sides) / scale, flat @ self._products])
            )
            unconverged = residuals[np.linalg.norm(residuals, axis=1) > self._tolerance]
            if not len(unconverged):
                return weights @ self._basis
            self._extend(unconverged / self._diagonal)
        raise np.linalg.LinAlgError(f"no convergence in {_MOST_ROUNDS} rounds")

    def _outside(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows @ self._basis.T @ self._basis

    def _extend(self, candidates: np.ndarray) -> None:
        _, sizes, directions = np.linalg.svd(self._outside(candidates), full_matrices=False)
        # Directions far weaker than the strongest can wait, and often are never needed.
        new = self._outside(directions[sizes > 0.02 * sizes[0]])
        self._basis = np.vstack([self._basis, new])
        self._products = np.vstack([self._products, self._times(new)])
