"""The chain rule for parameters that follow the nuclei."""

from __future__ import annotations

from typing import Protocol

import numpy as np


class Pullback(Protocol):
    """Turns the energy's gradient by some parameters into its part of the slopes by the nuclei.

    The map is linear, so applying it to each block's gradient keeps the covariance right.
    """

    failure: str  # why there is no such map, once that is known
    omissions: tuple[str, ...]  # labels for whatever the map leaves out
    right_hand_sides: int  # the linear systems that it has solved so far
    is_collective: bool  # whether all ranks must ask for the same slopes together, and share the work

    def slopes(self, gradients: np.ndarray, n_exact: int | None = None) -> np.ndarray | None:
        """From (rows, parameters) to (rows, 3N), or to (rows, 3N + 6) with the strain; None on failure.

        Rows after `n_exact` serve only for a covariance, and may be off by a few percent.
        """

    def is_cheap(self, n_gradients: int) -> bool:
        """Whether so many rows cost no more than any larger number would."""
