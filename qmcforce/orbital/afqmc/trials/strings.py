"""The excitations among one spin's strings in an active space, counted from its lowest string."""

from __future__ import annotations

import numpy as np
from pyscf.fci import cistring
from scipy import sparse


class Excitations:
    """E_ai, for i among the lowest string's orbitals and a above them. They all commute.

    Vectors over the strings have a first axis for the walkers. A block over (i, a) is flattened.
    """

    def __init__(self, inactive: int, orbitals: int, electrons: int) -> None:
        self.holes = slice(inactive, inactive + electrons)
        self.particles = slice(inactive + electrons, inactive + orbitals)
        self.shape = electrons, orbitals - electrons
        patterns = cistring.make_strings(range(orbitals), electrons)
        levels = np.bitwise_count(np.asarray(patterns) >> electrons).astype(int)
        table = cistring.gen_linkstr_index(range(orbitals), electrons).astype(np.int64)
        sources, places = np.nonzero((table[..., 0] >= electrons) & (table[..., 1] < electrons))
        order = np.argsort(levels[sources], kind="stable")
        sources, (a, i, targets, signs) = sources[order], table[sources[order], places[order]].T
        self.links = np.transpose([sources, targets, inactive + i, inactive + a])
        self.signs, self.shares = signs.astype(float), signs / levels[targets]

        self._count, self._size = electrons * (orbitals - electrons), len(patterns)
        rows, shape = (i * self.shape[1] + a - electrons) * self._size, (self._count * self._size, self._size)
        self._up = sparse.csr_array((self.signs, (rows + targets, sources)), shape)
        self._down = sparse.csr_array((self.signs, (rows + sources, targets)), shape)

    def raised(self, vectors: np.ndarray) -> np.ndarray:
        """(walkers, excitations, strings): E x for each excitation."""
        return (self._up @ vectors.T).T.reshape(len(vectors), self._count, self._size)

    def lowered(self, vectors: np.ndarray) -> np.ndarray:
        """Eᵀ x for each excitation."""
        return (self._down @ vectors.T).T.reshape(len(vectors), self._count, self._size)

    def sum_raised(self, vectors: np.ndarray) -> np.ndarray:
        """Σ_e E_e x_e, the adjoint of `lowered`."""
        return (self._down.T @ vectors.reshape(len(vectors), self._count * self._size).T).T

    def sum_lowered(self, vectors: np.ndarray) -> np.ndarray:
        """Σ_e E_eᵀ x_e, the adjoint of `raised`."""
        return (self._up.T @ vectors.reshape(len(vectors), self._count * self._size).T).T

    def amplitudes(self, walkers: np.ndarray) -> np.ndarray:
        """exp(Σ Θ_ia E_ai)|lowest⟩."""
        block = walkers[:, self.holes, self.particles].reshape(len(walkers), 1, self._count)
        total = term = np.tile(np.eye(1, self._size, dtype=complex), (len(walkers), 1))
        for level in range(1, min(self.shape) + 1):
            term = (block @ self.raised(term))[:, 0] / level
            total = total + term
        return total
