"""Forces with the response term, and a covariance that holds its noise and its correlation with the rest.

The orbital derivatives come summed over a thread's walkers, so here a thread is one chain.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmcforce.estimates.blocks import BlockSums, error_factors
from qmcforce.kernels.lanes import WIDTH
from qmcforce.meanfield.response.term import OrbitalResponse
from qmcforce.realspace.sampling.pack import Batch
from qmcforce.realspace.vmc.energy import Estimate, linearised, row_length, weighted_rows
from qmcforce.runtime.parallel import Team

# One block has no error bar.
FEWEST_SAMPLES = 2 * WIDTH
_FORCES = slice(1, -6)


def blocks_per_thread(threads: int) -> int:
    return 2 * max(4, 128 // threads)


class ResponseSums:
    """`to_functions` holds the mean field's orbitals in the kernels' basis."""

    def __init__(self, response: OrbitalResponse, to_functions: np.ndarray, threads: int) -> None:
        self._response, self._to_functions = response, to_functions
        capacity, self._n_slopes = blocks_per_thread(threads), response.n_coordinates + 6
        self._frozen = [BlockSums(capacity, (row_length(self._n_slopes),)) for _ in range(threads)]
        # Weighted sums of (1, E_L) times (1, O), for the derivative O of lnΨ by each rotation.
        self._orbital = [BlockSums(capacity, (2, 1 + response.rotations.size)) for _ in range(threads)]
        self._error_ratio = 1.0

    def add(self, thread: int, batch: Batch, counted: np.ndarray) -> None:
        """The kernels' sums hold walkers that are not `counted` too, so their weights must as well."""
        by_spin = batch.orbital_sums.reshape(2, 2, len(self._to_functions), -1)
        by_rotation = self._response.rotations.select(self._to_functions.T @ by_spin.sum(axis=1))
        totals = [batch.weights.sum(), np.vdot(batch.weights, batch.energies)]
        steps = len(batch.weights)
        self._orbital[thread].add_summed(np.column_stack([totals, by_rotation]), steps)
        self._frozen[thread].add_summed(weighted_rows(batch, counted, self._n_slopes).sum(axis=(0, 2)), steps)

    def forecast(self, frozen: Estimate, allowance: float, team: Team) -> Estimate:
        """For deciding how long to go on. Where z-vectors are the cheaper, it only scales the errors."""
        blocks = sum(team.gather(sum(len(own.sums) for own in self._frozen)))
        if self._response.prefers_table(1 + blocks):
            return self.corrected(frozen, allowance, team) or frozen
        errors = frozen.errors.copy()
        errors[_FORCES] *= self._error_ratio
        return replace(frozen, errors=errors)

    def corrected(self, frozen: Estimate, allowance: float, team: Team) -> Estimate | None:
        """`frozen` with the response, if there is one. `allowance` multiplies the errors of the forces."""
        sums = np.stack([own.sums for own in self._frozen], axis=1)
        gradient, deviations = self._gradient(team)
        slopes = self._response.slopes(gradient, deviations.reshape(-1, len(gradient)))
        if slopes is None:
            self._error_ratio = 1.0
            return None
        *_, residuals, counts = linearised(sums, team)
        residuals[..., _FORCES] += slopes[1:].reshape(*counts.shape, -1)
        factors = error_factors(residuals, counts, [slice(0, 1), _FORCES, slice(-6, None)], team)
        factors[:, 1:] *= allowance
        errors = np.sqrt(team.sum((factors * factors).sum(axis=0)))
        # The energy keeps the error from single walkers, which have eight times the blocks.
        factors[:, 0] *= frozen.errors[0] / (errors[0] or 1.0)
        errors[0] = frozen.errors[0]
        self._error_ratio = float(np.linalg.norm(errors[_FORCES]) / np.linalg.norm(frozen.errors[_FORCES]))
        values = frozen.values.copy()
        values[_FORCES] += slopes[0]
        return replace(frozen, values=values, errors=errors, factors=factors)

    def _gradient(self, team: Team) -> tuple[np.ndarray, np.ndarray]:
        """2 cov(E_L, O), and each block's contribution to its deviation."""
        sums = np.stack([own.sums for own in self._orbital], axis=1)
        totals = team.sum(sums.sum(axis=(0, 1)))
        sums /= totals[0, 0]
        energy, means = totals[1, 0] / totals[0, 0], totals[0, 1:] / totals[0, 0]
        centred = sums[..., 1, :] - energy * sums[..., 0, :]
        shares = 2 * (centred[..., 1:] - centred[..., :1] * means)
        gradient = team.sum(shares.sum(axis=(0, 1)))
        return gradient, shares - sums[..., 0, :1] * gradient
