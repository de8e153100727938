"""The lengths and sizes of a walk."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmcforce.kernels.lanes import DOUBLE, PRECISIONS, SINGLE, Precision
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian
from qmcforce.settings import Settings

# In 1/hartree, and in steps: from one comb to the next.
_SEGMENT_TIME, _LONGEST_SEGMENT = 0.1, 20
_WINDOW_TIMES, _WINDOW_TIMES_GAP = (8.0, 32.0), 3.2
# For the span of the filled levels in hartree, the time step.
_STEPS_BY_DEPTH = ((6.0, 0.01), (40.0, 0.005), (math.inf, 0.002))
_WALKERS_PER_RANK, _ELECTRONS_PER_PACK = 128, 40
# In numbers of the vectors, times islands: enough for Python's share to be small, and no more than is cached.
_WORK_PER_BATCH = 3e5, 2e6


class WalkPlan(NamedTuple):
    step: float
    steps: int  # in a segment
    segments: int  # in a window
    island: int  # walkers
    batch: int  # walkers that a thread takes at once
    batches: int  # for each thread
    threads: int
    precision: Precision

    @classmethod
    def make(
        cls, settings: Settings, step: float, gap: float, electrons: int, vector_numbers: int, threads: int
    ) -> WalkPlan:
        steps = int(np.clip(round(_SEGMENT_TIME / step), 1, _LONGEST_SEGMENT))
        time = settings.projection_time_au or np.clip(_WINDOW_TIMES_GAP / max(gap, 1e-9), *_WINDOW_TIMES)
        # The weights of a larger system spread faster.
        island = SINGLE.width * math.ceil(electrons / _ELECTRONS_PER_PACK)
        fewest, most = (work / max(vector_numbers, 1) for work in _WORK_PER_BATCH)
        usual = max(_WALKERS_PER_RANK / threads, min(fewest * island, _WALKERS_PER_RANK))
        islands = math.ceil((settings.population or usual) / island)
        together = max(own for own in range(1, islands + 1) if islands % own == 0 and own <= max(most, 1))
        # A walker can be nearly orthogonal to a sum's first determinant, which takes digits away.
        precision = PRECISIONS.get(settings.precision or "", DOUBLE if settings.active_space else SINGLE)
        segments = max(round(time / (steps * step)), 1)
        return cls(step, steps, segments, island, together * island, islands // together, threads, precision)

    @property
    def walkers(self) -> int:
        """On one rank."""
        return self.batch * self.batches * self.threads

    @property
    def time(self) -> float:
        return self.step * self.steps * self.segments

    @property
    def forgetting(self) -> int:
        """The segments in which a derivative forgets that it began as zero."""
        return 3 * self.segments // 8


def depth_and_gap(hamiltonian: OrbitalHamiltonian) -> tuple[float, float]:
    """The span of the filled levels, and the least gap above them."""
    depths, gaps = [0.0], [math.inf]
    for fock, n in zip(hamiltonian.focks(hamiltonian.lowest()), hamiltonian.counts, strict=True):
        filled, empty = np.linalg.eigvalsh(fock[:n, :n]), np.linalg.eigvalsh(fock[n:, n:])
        depths += [np.ptp(filled)] if n else []
        gaps += [empty[0] - filled[-1]] if n and len(empty) else []
    return float(max(depths)), float(min(gaps))


def time_steps(settings: Settings, depth: float) -> list[float]:
    """From the longest. The automatic one comes from a short list, so that it stays as the nuclei move."""
    usual = next(step for limit, step in _STEPS_BY_DEPTH if depth < limit)
    return sorted(settings.afqmc_timestep_au or [usual], reverse=True)
