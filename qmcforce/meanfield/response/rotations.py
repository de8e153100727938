"""The changes of orbitals that change their determinant."""

from __future__ import annotations

import numpy as np


class Rotations:
    """A rotation (p, i) adds orbital p to a fuller orbital i: empty to occupied, or open to closed.

    Arrays with a spin axis have one entry for a closed shell, and two otherwise. `unrestricted` orbitals turn
    only among those of their own spin.
    """

    def __init__(self, n_orbitals: int, n_up: int, n_down: int, unrestricted: bool = False) -> None:
        sets, places = np.divmod(np.arange(n_orbitals), n_orbitals // (1 + unrestricted))
        if unrestricted:
            self.filled = np.array([(places < n) & (sets == s) for s, n in enumerate((n_up, n_down))], float)
        else:
            self.filled = np.array([places < n for n in dict.fromkeys((n_up, n_down))], float)
        electrons, self._related = self.filled.sum(axis=0), sets == sets[:, None]
        self._order = np.sign(electrons - electrons[:, None]) * self._related
        self.targets, self.sources = np.nonzero(self._order > 0)
        self.size = len(self.targets)
        # (spins, rotations) 1 where a rotation moves an electron of that spin.
        self.moved = self.filled[:, self.sources] - self.filled[:, self.targets]

    def select(self, matrices: np.ndarray) -> np.ndarray:
        """The elements (p, i) of the last two axes."""
        return matrices[..., self.targets, self.sources]

    def generators(self, angles: np.ndarray) -> np.ndarray:
        """An antisymmetric matrix for each row."""
        lower = np.zeros((len(angles), *self._order.shape))
        lower[:, self.targets, self.sources] = angles
        return lower - lower.mT

    def restoring(self, overlap_changes: np.ndarray) -> np.ndarray:
        """The changes U with U + Uᵀ = −dS, which keep orbitals orthonormal, that hold no rotation."""
        return overlap_changes * (self._order - self._related) / 2
