"""The electrons' structure factor at the shortest wavevectors of a cell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmcforce.estimates.estimate import Estimate
from qmcforce.realspace.sampling.pack import Batch, Measure
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.accumulator import Accumulator
from qmcforce.runtime.parallel import Team

_WAVES = 40


class StructureFactorSums(Accumulator):
    """Gives a final estimate the extra "structure_factor". A molecule's is empty."""

    def __init__(self, sampler: Sampler) -> None:
        self._twist_weights, self._n_electrons = (
            sampler.parameters.twist_weights,
            sampler.model.system.n_electrons,
        )
        self._n_waves = min(_WAVES, len(sampler.model.hamiltonian.coulomb.wave_weights))
        # The weight, the real and imaginary parts of ρ, and |ρ|².
        self._sums = np.zeros((len(self._twist_weights), sampler.threads, 4, self._n_waves))

    def widened(self, measure: Measure) -> Measure:
        return replace(measure, density_waves=self._n_waves)

    def add(self, twist: int, thread: int, batch: Batch, counted: np.ndarray) -> None:
        if not self._n_waves:
            return
        sums, waves = self._sums[twist, thread], batch.density_waves
        sums[0] += batch.weights.sum()
        sums[1:3] += np.einsum("sw,sgpw->pg", batch.weights, waves)
        sums[3] += np.einsum("sw,sgpw->g", batch.weights, waves * waves)

    def amended(self, estimate: Estimate, team: Team, final: bool) -> Estimate:
        """S(k) = (⟨|ρ|²⟩ − |⟨ρ⟩|²) / N, averaged over the twists."""
        if not final:
            return estimate
        totals = team.sum(self._sums.sum(axis=1))
        real, imaginary, square = (totals[:, 1:] / totals[:, :1]).transpose(1, 0, 2)
        values = self._twist_weights @ (square - real**2 - imaginary**2) / self._n_electrons
        return replace(estimate, extras={**estimate.extras, "structure_factor": values})
