"""The electrons' structure factor at the shortest wavevectors of a cell."""

from __future__ import annotations

import numpy as np

from qmcforce.realspace.sampling.pack import Batch
from qmcforce.runtime.parallel import Team

WAVES = 40


class StructureFactorSums:
    def __init__(self, twist_weights: np.ndarray, threads: int, n_waves: int) -> None:
        self._twist_weights = twist_weights
        # The weight, the real and imaginary parts of ρ, and |ρ|².
        self._sums = np.zeros((len(twist_weights), threads, 4, n_waves))

    def add(self, twist: int, thread: int, batch: Batch) -> None:
        sums, waves = self._sums[twist, thread], batch.density_waves
        sums[0] += batch.weights.sum()
        sums[1:3] += np.einsum("sw,sgpw->pg", batch.weights, waves)
        sums[3] += np.einsum("sw,sgpw->g", batch.weights, waves * waves)

    def estimate(self, n_electrons: int, team: Team) -> np.ndarray:
        """(⟨|ρ|²⟩ − |⟨ρ⟩|²) / N, averaged over the twists."""
        totals = team.sum(self._sums.sum(axis=1))
        real, imaginary, square = (totals[:, 1:] / totals[:, :1]).transpose(1, 0, 2)
        return self._twist_weights @ (square - real**2 - imaginary**2) / n_electrons
