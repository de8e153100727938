"""Forces with the response term, and a covariance that holds its noise and its correlation with the rest.

The orbital derivatives come summed over a thread's walkers, so here a thread is one chain.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmcforce.estimates.blocks import BlockSums, error_factors
from qmcforce.estimates.estimate import Columns, Estimate
from qmcforce.estimates.pullback import Pullback
from qmcforce.kernels.lanes import WIDTH
from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.realspace.sampling.pack import Batch, Measure
from qmcforce.realspace.vmc.accumulator import Accumulator
from qmcforce.realspace.vmc.energy import linearised, row_length, weighted_rows
from qmcforce.runtime.parallel import Team

# One block has no error bar.
FEWEST_SAMPLES = 2 * WIDTH


class ResponseSums(Accumulator):
    """`response` pulls back gradients by the `rotations` of the orbitals, which `to_functions` holds in the
    kernels' basis.
    """

    def __init__(
        self,
        response: Pullback,
        rotations: Rotations,
        to_functions: np.ndarray,
        columns: Columns,
        threads: int,
    ) -> None:
        self._response, self._rotations, self._to_functions = response, rotations, to_functions
        self._columns, self._steps = columns, 0
        capacity = self._capacity = 2 * max(4, 128 // threads)
        self._frozen = [BlockSums(capacity, (row_length(columns.n_slopes),)) for _ in range(threads)]
        # Weighted sums of (1, E_L) times (1, O), for the derivative O of lnΨ by each rotation.
        self._orbital = [BlockSums(capacity, (2, 1 + rotations.size)) for _ in range(threads)]
        self._error_ratio = 1.0

    def widened(self, measure: Measure) -> Measure:
        return replace(measure, orbitals=True)

    def longest_batch(self, steps: int) -> int:
        """The kernels sum the orbital derivatives over a whole batch, so one must fit in a block."""
        self._steps += steps
        return max(1, self._steps // self._capacity)

    def add(self, twist: int, thread: int, batch: Batch, counted: np.ndarray) -> None:
        """The kernels' sums hold walkers that are not `counted` too, so their weights must as well."""
        by_spin = batch.orbital_sums.reshape(2, 2, len(self._to_functions), -1)
        by_rotation = self._rotations.select(self._to_functions.T @ by_spin.sum(axis=1))
        totals = [batch.weights.sum(), np.vdot(batch.weights, batch.energies)]
        steps = len(batch.weights)
        self._orbital[thread].add_summed(np.column_stack([totals, by_rotation]), steps)
        self._frozen[thread].add_summed(
            weighted_rows(batch, counted, self._columns.n_slopes).sum(axis=(0, 2)), steps
        )

    def amended(self, estimate: Estimate, allowance: float, team: Team, final: bool) -> Estimate:
        """While each block costs a z-vector, a look that is not `final` only scales the errors."""
        blocks = sum(team.gather(sum(len(own.sums) for own in self._frozen)))
        if final or self._response.is_cheap(1 + blocks):
            return self._corrected(estimate, allowance, team)
        frozen = estimate.gradient
        return replace(estimate, gradient=frozen._replace(error=frozen.error * self._error_ratio))

    def _corrected(self, frozen: Estimate, allowance: float, team: Team) -> Estimate:
        columns, (gradient, deviations) = self._columns, self._gradient(team)
        # The mean is the same on all ranks, so only the root pulls it back.
        mean = [gradient] * team.is_root
        slopes = self._response.slopes(np.vstack([*mean, deviations.reshape(-1, len(gradient))]))
        if slopes is None:
            self._error_ratio = 1.0
            return frozen
        moved = slice(1, 1 + slopes.shape[1])
        *_, residuals, counts = linearised(np.stack([own.sums for own in self._frozen], axis=1), team)
        residuals[..., moved] += slopes[len(mean) :].reshape(*counts.shape, -1)
        factors = error_factors(residuals, counts, columns.parts, team)
        factors[:, columns.slopes] *= allowance
        values = np.hstack([part.value for part in frozen.parts])
        values[moved] += team.broadcast(slopes[0])
        new = Estimate.from_columns(columns, values, factors, team, frozen.variance, frozen.samples)
        self._error_ratio = float(np.linalg.norm(new.gradient.error) / np.linalg.norm(frozen.gradient.error))
        # The energy keeps the error from single walkers, which have eight times the blocks.
        rescaled = new.energy.factors * (frozen.energy.error / (new.energy.error or 1.0))
        energy = frozen.energy._replace(factors=rescaled)
        return replace(frozen, energy=energy, gradient=new.gradient, strain=new.strain)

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
