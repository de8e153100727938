"""The electrons' structure factor at the shortest wavevectors of a cell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmcforce.estimates.blocks import BlockSums, error_factors
from qmcforce.estimates.estimate import Estimate, Part
from qmcforce.realspace.sampling.pack import Batch, Measure
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.accumulator import Accumulator
from qmcforce.runtime.parallel import Team

_WAVES, _BLOCKS = 40, 32


class StructureFactorSums(Accumulator):
    """Gives a cell's final estimate the extra "structure_factor", a `Part`."""

    def __init__(self, sampler: Sampler) -> None:
        model = sampler.model
        self._twist_weights, self._n_electrons = sampler.parameters.twist_weights, model.system.n_electrons
        known = (len(model.hamiltonian_of(trial).coulomb.wave_weights) for trial in sampler.trials)
        self._n_waves = min(_WAVES, *known) if model.system.dimensions == 3 else 0
        # The weight, the real and imaginary parts of ρ, and |ρ|². Walkers are pooled, since they may branch.
        self._blocks = [
            [BlockSums(_BLOCKS, (4, self._n_waves)) for _ in range(sampler.threads)] for _ in sampler.trials
        ]

    def widened(self, measure: Measure) -> Measure:
        return replace(measure, density_waves=self._n_waves)

    def add(self, twist: int, thread: int, batch: Batch, counted: np.ndarray) -> None:
        if not self._n_waves:
            return
        rows, waves = np.empty((len(batch.weights), 4, self._n_waves)), batch.density_waves
        rows[:, 0] = batch.weights.sum(axis=1, keepdims=True)
        rows[:, 1:3] = np.einsum("sw,sgpw->spg", batch.weights, waves)
        rows[:, 3] = np.einsum("sw,sgpw->sg", batch.weights, waves * waves)
        self._blocks[twist][thread].add(rows)

    def amended(self, estimate: Estimate, team: Team, final: bool) -> Estimate:
        """S(k) = (⟨|ρ|²⟩ − |⟨ρ⟩|²) / N, averaged over the twists."""
        if not (final and self._n_waves):
            return estimate
        values, factors = zip(*(_variance(blocks, team) for blocks in self._blocks), strict=True)
        shares = self._twist_weights / self._n_electrons
        joined = np.vstack([share * own for share, own in zip(shares, factors, strict=True)])
        part = Part(shares @ values, np.sqrt(team.sum((joined**2).sum(axis=0))), joined)
        return replace(estimate, extras={**estimate.extras, "structure_factor": part})


def _variance(blocks: list[BlockSums], team: Team) -> tuple[np.ndarray, np.ndarray]:
    """That of ρ at one twist, and its error factors."""
    sums = np.stack([own.sums for own in blocks], axis=1)
    totals = team.sum(sums.sum(axis=(0, 1)))
    means = totals[1:] / totals[0]
    deviations = (sums[:, :, 1:] - sums[:, :, :1] * means) / totals[0]
    residuals = deviations[:, :, 2] - 2 * (deviations[:, :, :2] * means[:2]).sum(axis=2)
    # The square of a mean is too large by its squared error, which counts where a twist has few samples.
    excess = team.sum((deviations[:, :, :2] ** 2).sum(axis=(0, 1, 2)))
    variance = means[2] - (means[:2] ** 2).sum(axis=0) + excess
    return variance, error_factors(residuals, sums[:, :, 0, 0], [slice(None)], team)
