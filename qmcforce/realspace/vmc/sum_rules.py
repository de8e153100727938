"""Forces that are the slope of a molecule's energy have no torque, so any that is sampled is pure noise."""

from __future__ import annotations

import numpy as np
import scipy.linalg


def rotations(positions: np.ndarray) -> np.ndarray:
    """(up to 3, 3N) orthonormal moves that turn the atoms rigidly about their mean position."""
    turns = np.cross(np.eye(3)[:, None], positions - positions.mean(axis=0)).reshape(3, -1)
    return scipy.linalg.orth(turns.T, rcond=1e-9).T
