"""Periodic boundaries: wrapping displacements, and listing the images that lie within a range.

a_k are the lattice vectors and b_k their duals, so a displacement d has the fractional coordinates d·b_k.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import inlined
from qmcforce.kernels.lanes import Vector, dot, rint, row, where

_OCTANTS = np.array(list(itertools.product((1, -1), repeat=3)))


class Lattice(NamedTuple):
    periodic: bool
    vectors: np.ndarray  # (3, 3) rows; zero for a molecule, and where a slab or a wire is open
    duals: np.ndarray  # (3, 3) rows; duals @ vectors.T is 1 for each vector that is not zero
    is_box: bool  # whether the vectors lie along x, y and z, in that order
    edges: np.ndarray  # (2, 3) the diagonals of `vectors` and `duals`

    @property
    def cell(self) -> np.ndarray | None:
        """For code outside the kernels."""
        return self.vectors if self.periodic else None

    @property
    def dimensions(self) -> int:
        """In how many directions it repeats."""
        return int(self.vectors.any(axis=1).sum())


def make_lattice(vectors: np.ndarray | None) -> Lattice:
    """Any basis of the lattice is correct. A reduced one needs the fewest images."""
    if vectors is None:
        return Lattice(False, np.zeros((3, 3)), np.zeros((3, 3)), False, np.zeros((2, 3)))
    vectors, duals = np.array(vectors, float, order="C"), np.zeros((3, 3))
    repeats = vectors.any(axis=1)
    duals[repeats] = (np.linalg.inv if repeats.all() else np.linalg.pinv)(vectors[repeats]).T
    edges = np.array([np.diag(vectors), np.diag(duals)])
    return Lattice(True, vectors, duals, np.array_equal(vectors, np.diag(edges[0])), edges)


@inlined
def wrap(lattice: Lattice, displacement: Vector) -> Vector:
    """wrap(d) = d − Σ_k round(d·b_k) a_k, whose fractional coordinates lie within ±½."""
    if not lattice.periodic:
        return displacement
    if lattice.is_box:
        return displacement - rint(displacement * row(lattice.edges, 1)) * row(lattice.edges, 0)
    wrapped = displacement
    for axis in range(3):
        wrapped = wrapped - rint(dot(displacement, row(lattice.duals, axis))) * row(lattice.vectors, axis)
    return wrapped


@inlined
def _towards(lattice: Lattice, axis: int, wrapped: Vector) -> Vector:
    """ã_k = sign(d·b_k) a_k, for a wrapped d."""
    return where(dot(wrapped, row(lattice.duals, axis)) < 0.0, -1.0, 1.0) * row(lattice.vectors, axis)


@inlined
def fold(
    lattice: Lattice, indices: np.ndarray, displacement: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """wrap(d), and ã_k = sign(wrap(d)·b_k) a_k: the lattice vectors with their signs turned towards it.

    Counted along those, the near images are the same few in every lane: eight, say, in place of 27.
    They are not computed if `indices` lists only the nearest image.
    """
    wrapped = wrap(lattice, displacement)
    if len(indices) < 2:
        return wrapped, wrapped, wrapped, wrapped
    return (
        wrapped,
        _towards(lattice, 0, wrapped),
        _towards(lattice, 1, wrapped),
        _towards(lattice, 2, wrapped),
    )


@inlined
def image(folded: tuple[Vector, Vector, Vector, Vector], indices: np.ndarray, k: int) -> Vector:
    """d_n = wrap(d) − n₁ã₁ − n₂ã₂ − n₃ã₃, where n is entry `k` of a list from `folded_images`."""
    if k == 0:
        return folded[0]
    return folded[0] - indices[k, 0] * folded[1] - indices[k, 1] * folded[2] - indices[k, 2] * folded[3]


def inscribed_radius(lattice: Lattice) -> float:
    """Every displacement shorter than this is its own wrapped form."""
    return float(0.5 / np.linalg.norm(lattice.duals, axis=1).max()) if lattice.periodic else np.inf


def integer_grid(limits: np.ndarray) -> np.ndarray:
    """All integer triples with |n_k| ≤ limits[k]."""
    axes = [np.arange(-limit, limit + 1) for limit in np.asarray(limits, int)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def images_within(lattice: Lattice, reach: float) -> np.ndarray:
    """Every translation that can come within `reach` of a wrapped displacement."""
    indices = folded_images(lattice, reach)[0]
    return np.unique((indices[:, None] * _OCTANTS).reshape(-1, 3), axis=0) @ lattice.vectors


def folded_images(lattice: Lattice, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices for `image` that can come within `reach`, and how near they come. Zero is the first."""
    if not lattice.periodic:
        return np.zeros((1, 3)), np.zeros(1)
    limits = np.floor(reach * np.linalg.norm(lattice.duals, axis=1) + 0.5).astype(int)
    indices, distances = _approaches(lattice.vectors.tobytes(), tuple(limits))
    count = np.searchsorted(distances, reach)
    return indices[:count].copy(), distances[:count]


@functools.lru_cache(maxsize=32)
def _approaches(vectors_bytes: bytes, limits: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The least distance from each lattice point to fractions between 0 and 1/2, over all octants."""
    indices = integer_grid(np.array(limits)).astype(float)
    vectors = _OCTANTS[:4, :, None] * np.frombuffer(vectors_bytes).reshape(3, 3)
    metric = vectors @ vectors.mT + np.diag(~vectors[0].any(axis=1))
    nearest = np.tile(np.clip(indices, 0, 0.5), (4, 1, 1))
    for _ in range(12):
        for axis in range(3):
            step = ((indices - nearest) @ metric)[..., axis] / metric[:, None, axis, axis]
            nearest[..., axis] = np.clip(nearest[..., axis] + step, 0, 0.5)
    # The gap to a supporting plane is a lower bound, even if that coordinate descent has not converged.
    normals = (indices - nearest) @ vectors
    normals /= np.maximum(np.linalg.norm(normals, axis=-1, keepdims=True), 1e-300)
    heights = normals @ vectors.mT
    gaps = (heights * indices - 0.5 * np.maximum(heights, 0)).sum(axis=-1).min(axis=0)
    distances = np.where(indices.any(axis=1), np.maximum(gaps, 1e-3), 0)
    order = np.argsort(distances, kind="stable")
    return indices[order], distances[order]
