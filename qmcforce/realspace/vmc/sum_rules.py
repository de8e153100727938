"""The energy ignores a rigid motion, so a net force or a torque that is sampled is only noise."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from qmcforce.system import System

# Without any, a component across a diatomic's bond would have no error bar, and programs divide by those.
_TORQUE_KEPT = 0.1


def rigid_noise(system: System) -> np.ndarray:
    """Rows N, up to (6, 3N), such that a force F holds the noise NᵀN F."""
    arms = system.positions - system.positions.mean(axis=0)
    shifts = np.tile(np.eye(3), len(arms)) / np.sqrt(len(arms))
    if system.periodic:
        return shifts
    turns = scipy.linalg.orth(np.cross(np.eye(3)[:, None], arms).reshape(3, -1).T, rcond=1e-9).T
    return np.vstack([shifts, np.sqrt(1 - _TORQUE_KEPT) * turns])
