"""The chain rule for parameters that follow the nuclei."""

from __future__ import annotations

from typing import Protocol

import numpy as np


class Pullback(Protocol):
    """Turns the energy's gradient by some parameters into its part of the slopes by the nuclei.

    The map is linear, so applying it to each block's gradient keeps the covariance right.
    """

    failure: str  # why there is no such map, once that is known

    @property
    def omissions(self) -> tuple[str, ...]:
        """Labels for whatever the map leaves out."""

    def slopes(self, block_gradients: np.ndarray) -> np.ndarray | None:
        """From (blocks, parameters) to (blocks, 3N), or to (blocks, 3N + 6) with the strain; None on failure.

        All ranks call it together, each with its own blocks.
        """

    def is_cheap(self, n_blocks: int) -> bool:
        """Whether so many blocks, over all ranks, cost no more than any larger number would."""
