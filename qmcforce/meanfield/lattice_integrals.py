"""Overlap and kinetic matrices of Gaussians in a cell, and their derivatives.

Between two primitives at a displacement d, each of these is a polynomial in d times exp(−γd²). So a kernel
sums such moments over the images, and a table made once for each basis turns them into matrices.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.polynomial import polynomial
from pyscf import gto

from qmcforce.kernels.compiling import EntryPoint
from qmcforce.meanfield.mesh import VOIGT
from qmcforce.wavefunctions.lattice import Lattice, images_within

# A product of primitives is left out beyond this γd².
_NEGLIGIBLE_EXPONENT = 27.0
_MOMENTS_AT_ONCE = 2**19


class _Primitive(NamedTuple):
    l: int
    exponent: float
    coefficients: tuple[tuple[float, ...], ...]  # (monomials, the atom's functions)


class _Moments(NamedTuple):
    """For each product of primitives, the widest first, the first few of one list of monomials."""

    exponents: np.ndarray
    starts: np.ndarray
    powers: np.ndarray  # (monomials, 3) by rising degree
    to_integrals: Any  # sparse, (kinds × derivatives × functions × functions, moments)


@EntryPoint
def sum_moments(
    displacements: np.ndarray,
    images: np.ndarray,
    phases: np.ndarray,
    exponents: np.ndarray,
    starts: np.ndarray,
    powers: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[pair, part, moment] = Σ_L phases[L, part] exp(−γd²) xᵃyᵇzᶜ, with d = displacement + L."""
    monomials, degree = scratch[3], powers[len(powers) - 1].sum()
    for pair in range(len(displacements)):
        for image in range(len(images)):
            squared = 0.0
            for axis in range(3):
                scratch[axis, 1] = displacements[pair, axis] + images[image, axis]
                squared += scratch[axis, 1] * scratch[axis, 1]
            if exponents[0] * squared > _NEGLIGIBLE_EXPONENT:
                continue
            for axis in range(3):
                for power in range(2, degree + 1):
                    scratch[axis, power] = scratch[axis, power - 1] * scratch[axis, 1]
            known = 0
            for term in range(len(exponents)):
                if exponents[term] * squared > _NEGLIGIBLE_EXPONENT:
                    break
                count, decay = starts[term + 1] - starts[term], math.exp(-exponents[term] * squared)
                for k in range(known, count):
                    monomials[k] = scratch[0, powers[k, 0]] * scratch[1, powers[k, 1]]
                    monomials[k] *= scratch[2, powers[k, 2]]
                known = max(known, count)
                for part in range(phases.shape[1]):
                    factor, sums = decay * phases[image, part], out[pair, part, starts[term] :]
                    for k in range(count):
                        sums[k] += factor * monomials[k]


def overlap_and_kinetic(cell: Any, lattice: Lattice, kpoint: np.ndarray) -> np.ndarray:
    """(2, n_ao, n_ao) for the atoms of PySCF's `cell`, with its Bloch sums over `lattice`."""
    return _integrals(cell, lattice, kpoint, slopes=False)[:, 0]


def overlap_and_kinetic_slopes(cell: Any, lattice: Lattice, kpoint: np.ndarray) -> np.ndarray:
    """(2, 9, n_ao, n_ao) by the position of the second function, and then by the six strains."""
    return _integrals(cell, lattice, kpoint, slopes=True)


def _integrals(cell: Any, lattice: Lattice, kpoint: np.ndarray, slopes: bool) -> np.ndarray:
    positions = cell.atom_coords()
    signs = np.repeat([-1.0, 1.0], [3, 6]) if slopes else np.ones(1)
    tables = np.empty((2, len(signs), cell.nao, cell.nao), complex if kpoint.any() else float)
    starts, sizes = cell.aoslice_by_atom()[:, 2], np.diff(cell.aoslice_by_atom()[:, 2:]).ravel()
    for moments, first, second in _pairs_of_atoms(cell, slopes):
        direct = positions[second] - positions[first]
        shifts = -np.rint(direct @ lattice.duals.T) @ lattice.vectors
        images = images_within(lattice, math.sqrt(_NEGLIGIBLE_EXPONENT / moments.exponents[0]))
        phases = np.exp(1j * images @ kpoint).view(float).reshape(-1, 2)[:, : 1 + kpoint.any()].copy()
        sums = np.zeros((len(first), phases.shape[1], moments.starts[-1]))
        scratch = np.ones((4, len(moments.powers)))
        sum_moments(
            direct + shifts, images, phases, moments.exponents, moments.starts, moments.powers, scratch, sums
        )
        blocks = moments.to_integrals @ sums.reshape(-1, sums.shape[2]).T
        if kpoint.any():
            blocks = blocks.view(complex) * np.exp(1j * shifts @ kpoint)
        rows = starts[first] + np.arange(sizes[first[0]])[:, None, None]
        columns = starts[second] + np.arange(sizes[second[0]])[:, None]
        blocks = blocks.reshape(2, len(signs), len(rows), len(columns), -1)
        tables[:, :, columns, rows] = signs[:, None, None, None] * blocks.conj()
        tables[:, :, rows, columns] = blocks
    return tables


def _pairs_of_atoms(cell: Any, slopes: bool) -> Iterator[tuple[_Moments, np.ndarray, np.ndarray]]:
    """Each pair once, in batches of the same two elements."""
    _, examples, kinds = np.unique(cell.elements, return_index=True, return_inverse=True)
    primitives = [_primitives(cell, atom) for atom in examples]
    first, second = np.triu_indices(cell.natm)
    for a, b in itertools.product(range(len(examples)), repeat=2):
        moments = _moments(primitives[a], primitives[b], slopes)
        chosen = np.flatnonzero((kinds[first] == a) & (kinds[second] == b))
        count = max(1, _MOMENTS_AT_ONCE // moments.starts[-1])
        for batch in (chosen[start : start + count] for start in range(0, len(chosen), count)):
            yield moments, first[batch], second[batch]


def _primitives(cell: Any, atom: int) -> tuple[_Primitive, ...]:
    first, last = cell.aoslice_by_atom()[atom, 2:]
    offsets = cell.ao_loc_nr() - first
    found: dict[tuple[int, float], np.ndarray] = {}
    for shell in cell.atom_shell_ids(atom):
        l, exponents = int(cell.bas_angular(shell)), cell.bas_exp(shell)
        angular = np.eye((l + 1) * (l + 2) // 2) if cell.cart and l > 1 else gto.cart2sph(l)
        radial = cell.bas_ctr_coeff(shell) * gto.gto_norm(l, exponents)[:, None]
        for exponent, weights in zip(exponents, radial, strict=True):
            table = found.setdefault((l, float(exponent)), np.zeros((len(angular), last - first)))
            table[:, offsets[shell] : offsets[shell + 1]] += np.kron(weights, angular)
    return tuple(
        _Primitive(l, alpha, tuple(map(tuple, table.tolist()))) for (l, alpha), table in found.items()
    )


@functools.lru_cache(maxsize=16)
def _moments(left: tuple[_Primitive, ...], right: tuple[_Primitive, ...], slopes: bool) -> _Moments:
    def reduced(pair: tuple[_Primitive, _Primitive]) -> float:
        return 1 / (1 / pair[0].exponent + 1 / pair[1].exponent)

    exponents, tables = [], []
    for exponent, group in itertools.groupby(sorted(itertools.product(left, right), key=reduced), reduced):
        pairs = list(group)
        degree = max(a.l + b.l for a, b in pairs) + (4 if slopes else 2)
        overlap = np.sum([_overlap_polynomial(a, b, degree) for a, b in pairs], axis=0)
        exponents.append(exponent)
        tables.append(_derived(overlap, exponent, slopes, _powers_up_to(degree)))
    highest = max(a.l for a in left) + max(b.l for b in right) + (4 if slopes else 2)
    starts = np.cumsum([0, *(table.shape[1] for table in tables)])
    return _Moments(np.array(exponents), starts, _powers_up_to(highest), scipy.sparse.hstack(tables, "csr"))


def _powers(degree: int) -> np.ndarray:
    """In PySCF's order."""
    return np.array(
        [(a, b, degree - a - b) for a in range(degree, -1, -1) for b in range(degree - a, -1, -1)]
    )


def _powers_up_to(degree: int) -> np.ndarray:
    return np.vstack([_powers(own) for own in range(degree + 1)])


def _overlap_polynomial(a: _Primitive, b: _Primitive, degree: int) -> np.ndarray:
    """(functions, functions, powers of x, of y, of z)."""
    total = a.exponent + b.exponent
    # About the product's centre t, the two factors are t + βd/(α + β) and t − αd/(α + β).
    nodes, weights = np.polynomial.hermite.hermgauss(a.l + b.l + 1)
    along = np.zeros((a.l + 1, b.l + 1, degree + 1))
    for i, j in np.ndindex(along.shape[:2]):
        for t, weight in zip(nodes / np.sqrt(total), weights / np.sqrt(total), strict=True):
            factors = polynomial.polypow([t, b.exponent / total], i)
            product = np.convolve(factors, polynomial.polypow([t, -a.exponent / total], j))
            along[i, j, : len(product)] += weight * product
        along[i, j, (i + j + 1) % 2 :: 2] = 0  # rounding errors, which would fill the sparse table
    x, y, z = (along[np.ix_(i, j)] for i, j in zip(_powers(a.l).T, _powers(b.l).T, strict=True))
    left, right = np.array(a.coefficients), np.array(b.coefficients)
    return np.einsum("mf,ng,mnx,mny,mnz->fgxyz", left, right, x, y, z, optimize=True)


def _derived(overlap: np.ndarray, exponent: float, slopes: bool, powers: np.ndarray) -> Any:
    """The rows of `_Moments.to_integrals` for one exponent. Its polynomials leave room for higher powers."""

    def times(table: np.ndarray, axis: int) -> np.ndarray:
        return np.roll(table, 1, axis - 3)

    def by(table: np.ndarray, axis: int) -> np.ndarray:
        orders = np.arange(table.shape[-1]).reshape(-1, *[1] * (2 - axis))
        return np.roll(table * orders, -1, axis - 3) - 2 * exponent * times(table, axis)

    def variants(table: np.ndarray) -> Iterator[np.ndarray]:
        if not slopes:
            yield table
            return
        yield from (gradient := [by(table, axis) for axis in range(3)])
        yield from (times(gradient[a], b) + (a != b) * times(gradient[b], a) for a, b in VOIGT)

    kinetic = -np.sum([by(by(overlap, axis), axis) for axis in range(3)], axis=0) / 2
    rows = (own[(..., *powers.T)] for table in (overlap, kinetic) for own in variants(table))
    return scipy.sparse.vstack([scipy.sparse.csr_array(own.reshape(-1, len(powers))) for own in rows])
