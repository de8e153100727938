"""A term with a mean of zero that cancels most of a determinant's noise.

To first order Θ_ia decays at the rate Δ_ia of its two levels' difference, and is kicked by i√τ Σ_g x_g L_gia.
A kick then adds (TΘ)·kick to the time integral of the local energy ½ΘᵀMΘ, with T = M/(Δ + Δ′) as in MP2.
The fields x are independent of the walker, so subtracting that sum leaves no bias, whatever T is.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from qmcforce.orbital.hamiltonian.operator import symmetric_part

# In hartree. Under a smaller gap, it is no longer the levels that hold a walker back.
_LEAST_GAP = 0.2
# Near a node the first order is useless, and would give the forces heavy tails. So the control is left out
# where |LTΘ|² is so many times its usual size.
_LIMIT = 24.0


class AmplitudeLayout:
    """The blocks Θ_ia of the spins, flattened into one row."""

    def __init__(self, counts: Sequence[int], size: int) -> None:
        self.shapes, self.copies = [(n, size - n) for n in counts], 2 // len(counts)
        ends = np.cumsum([0, *(n * empty for n, empty in self.shapes)])
        self.parts = [slice(*own) for own in itertools.pairwise(ends)]

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        return [
            rows[:, part].reshape(len(rows), *shape)
            for part, shape in zip(self.parts, self.shapes, strict=True)
        ]

    def joined(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack([own.reshape(len(own), own[0].size) for own in blocks])

    def with_exchange(self, coulomb: np.ndarray) -> np.ndarray:
        """From (ia|jb) to M. The map is its own adjoint."""
        total = self.copies**2 * coulomb
        for part, shape in zip(self.parts, self.shapes, strict=True):
            block = coulomb[part, part]
            total[part, part] -= self.copies * block.reshape(shape * 2).swapaxes(1, 3).reshape(block.shape)
        return total


class NoiseControl:
    """`rows` is LT, and `limit` the largest |LTΘ|². `charges` are L_gia. `focks` are in own orbitals."""

    def __init__(self, layout: AmplitudeLayout, charges: np.ndarray, focks: np.ndarray) -> None:
        self._layout, self._axes, gaps = layout, [], []
        for fock, (n, _) in zip(focks, layout.shapes, strict=True):
            (low, filled), (high, empty) = np.linalg.eigh(fock[:n, :n]), np.linalg.eigh(fock[n:, n:])
            self._axes.append((filled, empty))
            gaps += list((high - low[:, None]).ravel())
        self._gaps = np.array(gaps) + max(_LEAST_GAP - min(gaps, default=0), 0)
        self._charges = self._canonical(charges)
        coulomb = self._charges.T @ self._charges
        self._amplitudes = self._divided(layout.with_exchange(coulomb))
        rows = self._charges @ self._amplitudes
        self.rows = self._original(rows)
        # To first order Θ has the covariance (ia|jb)/(Δ + Δ′).
        self.limit = _LIMIT * float(np.vdot(rows, rows @ self._divided(coulomb)))

    def pull_back(self, by_rows: np.ndarray, by_focks: np.ndarray) -> np.ndarray:
        """Adds to `by_focks`, and returns the adjoint of the charges."""
        layout, bar = self._layout, self._canonical(by_rows)
        by_matrix = self._divided(2 * symmetric_part(self._charges.T @ bar))
        sides = zip(
            by_focks, self._axes, layout.split(by_matrix), layout.split(self._amplitudes), strict=True
        )
        for by_fock, (filled, empty), left, right in sides:
            n = len(filled)
            by_fock[:n, :n] += filled @ (left @ right.mT).sum(axis=0) @ filled.T
            by_fock[n:, n:] -= empty @ np.tensordot(left, right, ([0, 1], [0, 1])) @ empty.T
        return self._original(bar @ self._amplitudes + self._charges @ layout.with_exchange(by_matrix))

    def _divided(self, matrix: np.ndarray) -> np.ndarray:
        return matrix / np.add.outer(self._gaps, self._gaps)

    def _canonical(self, rows: np.ndarray) -> np.ndarray:
        pairs = zip(self._layout.split(rows), self._axes, strict=True)
        return self._layout.joined([filled.T @ own @ empty for own, (filled, empty) in pairs])

    def _original(self, rows: np.ndarray) -> np.ndarray:
        pairs = zip(self._layout.split(rows), self._axes, strict=True)
        return self._layout.joined([filled @ own @ empty.T for own, (filled, empty) in pairs])
