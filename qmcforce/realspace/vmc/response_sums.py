"""Forces with the response term, and a covariance that holds its noise and its correlation with the rest.

The orbital derivatives come summed over a thread's walkers, so here a thread is one chain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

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

# For each twist. One block has no error bar.
FEWEST_SAMPLES = 2 * WIDTH


class Responding(NamedTuple):
    """The orbitals of one twist."""

    weight: float
    response: Pullback  # of gradients by the rotations, with a complex one as a pair of real ones
    rotations: Rotations
    to_functions: np.ndarray  # the orbitals in the kernels' basis


class ResponseSums(Accumulator):
    def __init__(self, twists: Sequence[Responding], columns: Columns, threads: int) -> None:
        self._columns, self._steps, self._error_ratio = columns, 0, 1.0
        self._capacity = 2 * max(4, 128 // (threads * len(twists)))
        self._twists = [_TwistSums(own, columns, threads, self._capacity) for own in twists]

    def widened(self, measure: Measure) -> Measure:
        return replace(measure, orbitals=True)

    def longest_batch(self, steps: int) -> int:
        """The kernels sum the orbital derivatives over a whole batch, so one must fit in a block."""
        self._steps += steps
        return max(1, self._steps // self._capacity)

    def add(self, twist: int, thread: int, batch: Batch, counted: np.ndarray) -> None:
        self._twists[twist].add(thread, batch, counted)

    def amended(self, estimate: Estimate, allowance: float, team: Team, final: bool) -> Estimate:
        """While each block costs a z-vector, a look that is not `final` only scales the errors."""
        if final or all(own.is_cheap(team) for own in self._twists):
            return self._corrected(estimate, allowance, team)
        frozen = estimate.gradient
        return replace(estimate, gradient=frozen._replace(error=frozen.error * self._error_ratio))

    def _corrected(self, frozen: Estimate, allowance: float, team: Team) -> Estimate:
        values, rows = np.hstack([part.value for part in frozen.parts]), []
        for own in self._twists:
            if (found := own.term(team)) is None:
                self._error_ratio = 1.0
                return frozen
            values += found[0]
            rows.append(found[1])
        factors = np.vstack(rows)
        factors[:, self._columns.slopes] *= allowance
        new = Estimate.from_columns(self._columns, values, factors, team, frozen.variance, frozen.samples)
        self._error_ratio = float(new.force_error / (frozen.force_error or 1.0))
        # The energy keeps the error from single walkers, which have eight times the blocks.
        rescaled = new.energy.factors * (frozen.energy.error / (new.energy.error or 1.0))
        energy = frozen.energy._replace(factors=rescaled)
        return replace(frozen, energy=energy, gradient=new.gradient, strain=new.strain)


class _TwistSums:
    def __init__(self, orbitals: Responding, columns: Columns, threads: int, capacity: int) -> None:
        self._orbitals, self._columns = orbitals, columns
        n_real = orbitals.rotations.size * orbitals.to_functions.itemsize // 8
        self._frozen = [BlockSums(capacity, (row_length(columns.n_slopes),)) for _ in range(threads)]
        # Weighted sums of (1, E_L) times (1, O*), for the derivative O of lnΨ by each rotation.
        self._orbital = [BlockSums(capacity, (2, 1 + n_real)) for _ in range(threads)]

    def add(self, thread: int, batch: Batch, counted: np.ndarray) -> None:
        """The kernels' sums hold walkers that are not `counted` too, so their weights must as well."""
        _, _, rotations, to_functions = self._orbitals
        by_spin = batch.orbital_sums.reshape(2, 2, len(to_functions), -1)
        by_rotation = np.ascontiguousarray(rotations.select(to_functions.conj().T @ by_spin.sum(axis=1)))
        totals, steps = [batch.weights.sum(), np.vdot(batch.weights, batch.energies)], len(batch.weights)
        self._orbital[thread].add_summed(np.column_stack([totals, by_rotation.view(float)]), steps)
        rows = weighted_rows(batch, counted, self._columns.n_slopes)
        self._frozen[thread].add_summed(rows.sum(axis=(0, 2)), steps)

    def is_cheap(self, team: Team) -> bool:
        blocks = sum(team.gather(sum(len(own.sums) for own in self._frozen)))
        return self._orbitals.response.is_cheap(1 + blocks)

    def term(self, team: Team) -> tuple[np.ndarray, np.ndarray] | None:
        """With the twist's weight: what it adds to the values, and the error factors of the whole."""
        (gradient, deviations), weight = self._gradient(team), self._orbitals.weight
        # The mean is the same on all ranks, so only the root pulls it back.
        mean = [gradient] * team.is_root
        slopes = self._orbitals.response.slopes(np.vstack([*mean, deviations.reshape(-1, len(gradient))]))
        if slopes is None:
            return None
        moved, values = slice(1, 1 + slopes.shape[1]), np.zeros(1 + self._columns.n_slopes)
        values[moved] = team.broadcast(slopes[0])
        *_, residuals, counts = linearised(np.stack([own.sums for own in self._frozen], axis=1), team)
        residuals[..., moved] += slopes[len(mean) :].reshape(*counts.shape, -1)
        return weight * values, weight * error_factors(residuals, counts, self._columns.parts, team)

    def _gradient(self, team: Team) -> tuple[np.ndarray, np.ndarray]:
        """2 cov(E_L, O*), and each block's contribution to its deviation."""
        sums = np.stack([own.sums for own in self._orbital], axis=1)
        totals = team.sum(sums.sum(axis=(0, 1)))
        sums /= totals[0, 0]
        energy, means = totals[1, 0] / totals[0, 0], totals[0, 1:] / totals[0, 0]
        centred = sums[..., 1, :] - energy * sums[..., 0, :]
        shares = 2 * (centred[..., 1:] - centred[..., :1] * means)
        gradient = team.sum(shares.sum(axis=(0, 1)))
        return gradient, shares - sums[..., 0, :1] * gradient
