"""The nearest periodic image. `cell` has the lattice vectors as rows, and is None in open space.

Rounding the fractional coordinates finds the nearest image of every displacement that is within the cell's
inscribed sphere, which a reduced cell makes largest. `pair_distances` is right beyond that too.
"""

from __future__ import annotations

import itertools

import numpy as np
from ase.geometry import minkowski_reduce


def lattice_jumps(displacements: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """The lattice vectors that `wrapped` takes off displacements (..., 3)."""
    if cell is None:
        return np.zeros_like(displacements)
    return np.rint(displacements @ np.linalg.inv(cell)) @ cell


def wrapped(displacements: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """The equivalent displacements whose fractional coordinates lie within ±1/2."""
    return displacements if cell is None else displacements - lattice_jumps(displacements, cell)


def reduced(cell: np.ndarray) -> np.ndarray:
    """The shortest vectors of the same lattice."""
    return minkowski_reduce(cell)[1] @ cell


def half_width(cell: np.ndarray) -> float:
    """The radius of the largest sphere inside the cell."""
    return float(0.5 / np.linalg.norm(np.linalg.inv(cell), axis=0).max())


def pair_distances(positions: np.ndarray, cell: np.ndarray | None, within: float = np.inf) -> np.ndarray:
    """(..., N, N) for positions (..., N, 3), in a reduced cell. Those above `within` may be overstated."""
    separations = wrapped(positions[..., :, None, :] - positions[..., None, :, :], cell)
    distances = np.linalg.norm(separations, axis=-1)
    if cell is not None and within > half_width(cell):
        for shift in itertools.product((-1, 0, 1), repeat=3):
            np.minimum(distances, np.linalg.norm(separations + shift @ cell, axis=-1), out=distances)
    return distances
