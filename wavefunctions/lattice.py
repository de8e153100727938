"""Periodic boundaries: wrapping displacements, and listing the images that lie within a range."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from qmcforce.wavefunctions.compiling import inlined
from qmcforce.wavefunctions.lanes import Vector, dot, rint, row


class Lattice(NamedTuple):
    periodic: bool
    vectors: np.ndarray  # (3, 3) rows; zero for a molecule
    duals: np.ndarray  # (3, 3) rows; duals @ vectors.T is the identity


def make_lattice(vectors: np.ndarray | None) -> Lattice:
    """Any basis of the lattice is correct. A reduced one needs the fewest images."""
    if vectors is None:
        return Lattice(False, np.zeros((3, 3)), np.zeros((3, 3)))
    return Lattice(True, np.array(vectors, float, order="C"), np.linalg.inv(vectors).T.copy())


@inlined
def wrap(lattice: Lattice, displacement: Vector) -> Vector:
    """The equivalent displacement whose fractional coordinates lie within ±1/2."""
    if not lattice.periodic:
        return displacement
    wrapped = displacement
    for axis in range(3):
        wrapped = wrapped - rint(dot(displacement, row(lattice.duals, axis))) * row(lattice.vectors, axis)
    return wrapped


def inscribed_radius(lattice: Lattice) -> float:
    """Every displacement shorter than this is its own wrapped form."""
    return float(0.5 / np.linalg.norm(lattice.duals, axis=1).max()) if lattice.periodic else np.inf


def integer_grid(limits: np.ndarray) -> np.ndarray:
    """All integer triples with |n_k| ≤ limits[k]."""
    axes = [np.arange(-limit, limit + 1) for limit in np.asarray(limits, int)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def images_within(lattice: Lattice, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The translations that come within `reach` of a wrapped displacement, and how near, nearest first."""
    if not lattice.periodic:
        return np.zeros((1, 3)), np.zeros(1)
    limits = np.floor(reach * np.linalg.norm(lattice.duals, axis=1) + 0.5).astype(int)
    translations, distances = _approaches(lattice.vectors.tobytes(), tuple(limits))
    count = np.searchsorted(distances, reach)
    return translations[:count].copy(), distances[:count]


@functools.lru_cache(maxsize=32)
def _approaches(vectors_bytes: bytes, limits: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    vectors = np.frombuffer(vectors_bytes).reshape(3, 3)
    indices = integer_grid(np.array(limits))
    metric = vectors @ vectors.T
    # Coordinate descent to the point of the wrapped cell nearest each translation.
    nearest = np.clip(indices, -0.5, 0.5)
    for _ in range(20):
        for axis in range(3):
            step = (indices - nearest) @ metric[axis] / metric[axis, axis]
            nearest[:, axis] = np.clip(nearest[:, axis] + step, -0.5, 0.5)
    # The gap to the cell's supporting plane is a lower bound even if the descent has not converged.
    normals = (indices - nearest) @ vectors
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    heights = normals @ vectors.T
    distances = np.maximum((heights * indices).sum(axis=1) - 0.5 * np.abs(heights).sum(axis=1), 0)
    order = np.argsort(distances, kind="stable")
    return indices[order] @ vectors, distances[order]
