"""What is measured beside the energy plugs into the sampling as an accumulator."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from qmcforce.estimates.estimate import Estimate
from qmcforce.realspace.sampling.pack import Batch, Measure
from qmcforce.runtime.parallel import Team


class Accumulator(Protocol):
    def widened(self, measure: Measure) -> Measure:
        """`measure`, with whatever else the kernel must record for it."""

    def longest_batch(self, steps: int) -> int:
        """Told of the next `steps` steps, it says how many of them one batch may hold."""
        return steps

    def add(self, twist: int, thread: int, batch: Batch, counted: np.ndarray) -> None:
        """Called on that thread. `counted` is 1 for each walker whose samples are wanted, and else 0."""

    def amended(self, estimate: Estimate, team: Team, final: bool) -> Estimate:
        """With what it has measured."""
