"""Structures for the tests of the orbitals' response."""

import numpy as np
from ase import Atoms


def hydrogen_pentagon():
    """A conical intersection: the least distortion picks any mixture of two degenerate states."""
    angles = 2 * np.pi * np.arange(5) / 5
    return Atoms("H5", 0.85 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(5)]))
