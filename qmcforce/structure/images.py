"""The nearest periodic image. `cell` has the lattice vectors as rows, and is None in open space.
A slab or a wire has a row of zeros for each direction in which it does not repeat.

Rounding the fractional coordinates finds the nearest image of every displacement that is within the cell's
inscribed sphere, which a reduced cell makes largest. `pair_distances` is right beyond that too.
"""

from __future__ import annotations

import itertools

import numpy as np
from ase.geometry import complete_cell, minkowski_reduce


def repeats_of(cell: np.ndarray) -> np.ndarray:
    """(3,) ASE's `pbc`."""
    return np.asarray(cell.any(axis=1))


def open_directions(cell: np.ndarray) -> np.ndarray:
    """(3, 3) unit vectors at right angles to all others in place of the rows of zeros, and else zeros."""
    return np.zeros((3, 3)) if cell.any(axis=1).all() else complete_cell(cell) - cell


def duals_of(cell: np.ndarray) -> np.ndarray:
    """Rows b such that d·b are the fractional coordinates of d. Those of open directions are zero."""
    return np.linalg.inv(cell + open_directions(cell)).T * repeats_of(cell)[:, None]


def measure_of(cell: np.ndarray) -> float:
    """The volume, or a slab's area, or a wire's length."""
    return float(abs(np.linalg.det(cell + open_directions(cell))))


def deformation_of(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The matrix that takes the rows of one cell to those of another."""
    return np.linalg.solve(old + open_directions(old), new + open_directions(new))


def strain_map(matrices: np.ndarray) -> np.ndarray:
    """(..., 6, 6) for a row of slopes by the strain, whose tensor T becomes Mᵀ T M.

    Its shears count twice.
    """
    rows, columns = (0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1)
    tensors = np.zeros((6, 3, 3))
    tensors[range(6), rows, columns] = 0.5
    turned = matrices.mT[..., None, :, :] @ (tensors + tensors.mT) @ matrices[..., None, :, :]
    return turned[..., rows, columns] * np.repeat([1, 2], 3)


def periodic_strains(cell: np.ndarray) -> np.ndarray:
    """The `strain_map` that keeps only the part within a slab's plane, or along a wire."""
    across = open_directions(cell)
    return strain_map(np.eye(3) - across.T @ across)


def lattice_jumps(displacements: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """The lattice vectors that `wrapped` takes off displacements (..., 3)."""
    if cell is None:
        return np.zeros_like(displacements)
    return np.rint(displacements @ duals_of(cell).T) @ cell


def wrapped(displacements: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """The equivalent displacements whose fractional coordinates lie within ±1/2."""
    return displacements if cell is None else displacements - lattice_jumps(displacements, cell)


def reduced(cell: np.ndarray) -> np.ndarray:
    """The shortest vectors of the same lattice."""
    return minkowski_reduce(cell + open_directions(cell), cell.any(axis=1))[1] @ cell


def half_width(cell: np.ndarray) -> float:
    """The radius of the largest sphere inside the cell."""
    return float(0.5 / np.linalg.norm(duals_of(cell), axis=1).max())


def pair_distances(positions: np.ndarray, cell: np.ndarray | None, within: float = np.inf) -> np.ndarray:
    """(..., N, N) for positions (..., N, 3), in a reduced cell. Those above `within` may be overstated."""
    separations = wrapped(positions[..., :, None, :] - positions[..., None, :, :], cell)
    distances = np.linalg.norm(separations, axis=-1)
    if cell is not None and within > half_width(cell):
        for shift in itertools.product((-1, 0, 1), repeat=3):
            np.minimum(distances, np.linalg.norm(separations + shift @ cell, axis=-1), out=distances)
    return distances
