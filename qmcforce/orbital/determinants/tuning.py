"""The time step and the share of single excitations, from the sizes of H/p that the walkers meet."""

from __future__ import annotations

from typing import Any

import numpy as np

from qmcforce.kernels.compiling import inlined
from qmcforce.orbital.determinants.space import DeterminantSpace

# What a spawning kernel counts. A CCMC kernel adds its part of the energy.
ATTEMPTS, ALLOWED, SIZES, SINGLE_SQUARES, DOUBLE_SQUARES, CLUSTER_ENERGY, COUNTS = range(7)
# In a step, one walker has at most the first in children, and a typical child is at most the second.
_OFFSPRING, _CHILD = 0.5, 1.0
_LEAST_SHARE = 0.02
# In inverse units of energy. The lower limit is for lattices, whose diagonal says little of their gap.
_RELAXATION_TIMES, _STEPS_PER_RELAXATION = (2.0, 10.0), 16


@inlined
def count_child(counts: np.ndarray, ratio: Any, is_single: bool) -> None:
    """counts += the size and the square of H/p."""
    size = abs(ratio)
    counts[ALLOWED] += 1
    counts[SIZES] += size
    counts[SINGLE_SQUARES if is_single else DOUBLE_SQUARES] += size * size


class Tuning:
    """It starts from all excitations of the reference. A `fixed_step` is kept."""

    def __init__(self, space: DeterminantSpace, fixed_step: float | None) -> None:
        self.generator, self._fixed = space.generator, fixed_step
        keys, values, chances = space.neighbours(space.reference)
        is_felt = np.abs(values) > 1e-9
        keys, sizes, chances = keys[is_felt], np.abs(values[is_felt]), chances[is_felt]
        gaps = space.diagonals(keys)
        self.relaxation = float(np.clip(1 / max(gaps.min(initial=np.inf), 1e-9), *_RELAXATION_TIMES))
        # The amplitudes' sizes to first order, in a form that stays finite at no gap.
        self.amplitudes = float(np.sum(sizes / np.hypot(gaps, sizes)))
        is_single = np.bitwise_count(keys ^ space.reference).sum(axis=1) == 2
        counts = np.zeros(COUNTS)
        counts[[ATTEMPTS, SIZES]] = 1, sizes.sum()
        # Brillouin's theorem hides the single excitations' size here, so their share waits for the walkers.
        counts[DOUBLE_SQUARES] = np.sum(sizes**2 / chances)
        self._has_singles = bool(self.generator.single_share or is_single.any())
        self._choose_step(counts)

    def adapt(self, counts: np.ndarray) -> None:
        share = self.generator.single_share
        roots = np.sqrt([counts[SINGLE_SQUARES] * share, counts[DOUBLE_SQUARES] * (1 - share)])
        if self._has_singles and roots.any():
            best = float(np.clip(roots[0] / roots.sum(), _LEAST_SHARE, 1 - _LEAST_SHARE))
            counts = counts.copy()
            counts[[SINGLE_SQUARES, DOUBLE_SQUARES]] = roots**2 / [best, 1 - best]
            self.generator = self.generator._replace(single_share=best)
        self._choose_step(counts)

    def _choose_step(self, counts: np.ndarray) -> None:
        limits = [self.relaxation / _STEPS_PER_RELAXATION]
        if counts[SIZES] > 0:
            squares = counts[SINGLE_SQUARES] + counts[DOUBLE_SQUARES]
            limits += [_OFFSPRING * counts[ATTEMPTS] / counts[SIZES], _CHILD * counts[SIZES] / squares]
        self.step = self._fixed or float(min(limits))

    def steps_in(self, relaxations: float) -> int:
        return max(round(relaxations * self.relaxation / self.step), 1)
