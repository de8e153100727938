"""Make the tables that the spline kernels read, from orbitals on a mesh or in plane waves."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np
from scipy import fft

from qmcforce.kernels.lanes import Precision, plain, zeros
from qmcforce.wavefunctions.basis import Basis
from qmcforce.wavefunctions.lattice import Lattice, inscribed_radius
from qmcforce.wavefunctions.splines import (
    DIAGONAL,
    GRADIENT,
    LAPLACIAN_GRADIENT,
    OFF_DIAGONAL,
    ORDERS,
    Splines,
)

Shape = tuple[int, ...]

# At this share of the cell's inscribed radius, a lone nucleus drags half of an orbital along.
_HALF_DRAGGED = 0.7


def mesh_shape(lattice: Lattice, spacing: float) -> Shape:
    lengths = np.linalg.norm(lattice.vectors, axis=1)
    return tuple(fft.next_fast_len(max(math.ceil(own / spacing), 4), real=True) for own in lengths)


def mesh_fractions(shape: Shape) -> np.ndarray:
    """(*shape, 3)."""
    return np.stack(np.meshgrid(*(np.arange(size) / size for size in shape), indexing="ij"), axis=-1)


def table_bytes(shape: Shape, n_orbitals: int, is_complex: bool, precision: Precision) -> int:
    vectors = math.prod(size + 3 for size in shape) * math.ceil(n_orbitals / precision.width)
    return vectors * (1 + is_complex) * precision.width * np.dtype(precision.real).itemsize


def make_splines(
    like: Basis,
    shape: Shape,
    kpoint: np.ndarray,
    transforms: Iterable[np.ndarray],
    n_orbitals: int,
    precision: Precision,
) -> Splines:
    """The splines that pass through the orbitals at the mesh's points.

    `transforms` gives each orbital's coefficients of exp(i(k + G)·r), in the order of an FFT. The lattice,
    the centres and the kind of number are `like` those of a basis.
    """
    lattice, is_complex = like.lattice, isinstance(like.unit, complex)
    turns = lattice.vectors @ kpoint / (2 * np.pi)
    points = np.ix_(*(np.arange(-1, size + 2) for size in shape))
    angles = np.ix_(*(2 * np.pi * (np.arange(n) + own) / n for n, own in zip(shape, turns, strict=True)))
    of_spline = math.prod((2 + np.cos(own)) / 3 for own in angles)
    phases = math.prod(
        np.exp(2j * np.pi * own * p / n) for own, p, n in zip(turns, points, shape, strict=True)
    )
    wrapped = tuple(own % size for own, size in zip(points, shape, strict=True))
    groups = math.ceil(n_orbitals / precision.width)
    table = zeros("complex" if is_complex else "real", *(n + 3 for n in shape), groups, precision=precision)
    remaining = iter(transforms)
    for group in range(groups):
        rows = np.zeros((1 + is_complex, precision.width, *table.shape[:3]), precision.real)
        for lane, transform in enumerate(itertools.islice(remaining, precision.width)):
            values = fft.ifftn(transform / of_spline, norm="forward")[wrapped] * phases
            rows[:, lane] = (values.real, values.imag)[: len(rows)]
        plain(table)[:, :, :, group] = np.moveaxis(rows if is_complex else rows[0], (-3, -2, -1), (0, 1, 2))
    sizes = np.array([shape], float)
    factors = _to_cartesian(sizes.T * lattice.duals)
    radius = inscribed_radius(lattice)
    limit = 1 / (radius**2 + 1)
    floor = (1 / ((_HALF_DRAGGED * radius) ** 2 + 1) - limit) ** 3
    small = Splines(lattice, like.centres, like.unit, turns[None], sizes, ORDERS, factors, limit, floor, None)
    return precision.rounded(small)._replace(table=table)


def _to_cartesian(gradients: np.ndarray) -> np.ndarray:
    """From the gradient of each mesh coordinate, by the chain rule."""
    factors, rows = np.zeros((4, len(ORDERS), 3)), {tuple(own): n for n, own in enumerate(ORDERS.tolist())}
    for count in (1, 2, 3):
        for axes in itertools.product(range(3), repeat=count):
            n, (a, *rest) = rows[tuple(map(axes.count, range(3)))], gradients[list(axes)]
            if count == 1:
                factors[GRADIENT, n] += a
            elif count == 2:
                factors[DIAGONAL, n] += a * rest[0]
                factors[OFF_DIAGONAL, n] += a[[1, 0, 0]] * rest[0][[2, 2, 1]]
            else:
                factors[LAPLACIAN_GRADIENT, n] += a * (rest[0] @ rest[1])
    return factors
