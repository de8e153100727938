"""Determinants of free electrons at a temperature, drawn exactly, and their partition function."""

from __future__ import annotations

import numpy as np


class FreeEnsemble:
    """Each determinant with the given electrons of each spin has the weight exp(−Σ exponent)."""

    def __init__(self, exponents: np.ndarray, electrons: tuple[int, int], is_spin_lattice: bool) -> None:
        """A spin lattice has the down electrons wherever the up ones are not, and no exponents."""
        self._exponents, self._electrons, self._is_lattice = (
            exponents.reshape(-1, 2).T,
            electrons,
            is_spin_lattice,
        )
        # [spin, p, n]: the logarithm of the sum over all ways to put n electrons into the first p orbitals.
        self._sums = np.full((2, len(exponents) // 2 + 1, max(electrons) + 1), -np.inf)
        self._sums[:, :, 0] = 0
        for p, own in enumerate(self._exponents.T):
            self._sums[:, p + 1, 1:] = np.logaddexp(
                self._sums[:, p, 1:], self._sums[:, p, :-1] - own[:, None]
            )
        spins = range(2 - is_spin_lattice)
        self.log_partition = float(sum(self._sums[spin, -1, electrons[spin]] for spin in spins))

    def draw(self, count: int, words: int, rng: np.random.Generator) -> np.ndarray:
        filled = np.zeros((count, 32 * words, 2), bool)
        for spin, (sums, exponents) in enumerate(zip(self._sums, self._exponents, strict=True)):
            left = np.full(count, self._electrons[spin])
            for p in range(len(exponents) - 1, -1, -1):
                chances = np.exp(np.minimum(sums[p, left - 1] - exponents[p] - sums[p + 1, left], 0))
                filled[:, p, spin] = (left > p) | (left > 0) & (rng.random(count) < chances)
                left -= filled[:, p, spin]
        if self._is_lattice:
            filled[:, : len(exponents), 1] = ~filled[:, : len(exponents), 0]
        return np.packbits(filled.reshape(count, -1), axis=1, bitorder="little").view(np.uint64)
