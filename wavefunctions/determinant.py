"""The Slater determinant Φ = det A↑ det A↓ with A = X C, where row i of X is the basis at electron i.

Φ is linear in each row of X, so for any one-body operator whose action on the basis is Y, the local value
is Σ_i B_i·Y_i with B = ∂lnΦ/∂X (Filippi, Assaraf and Moroni, JCP 144, 194105, 2016).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.wavefunctions.compiling import inlined, kernel
from qmcforce.wavefunctions.lanes import (
    Array,
    Mask,
    Number,
    Real,
    conjugate,
    lane_sum,
    squared_modulus,
    where,
    zeros,
)
from qmcforce.wavefunctions.matrices import apply, inner, invert, reciprocal, transpose


class Determinant(NamedTuple):
    """Spin-up electrons come first. The spin-down arrays are padded to the same size."""

    n_up: int
    n_down: int
    by_orbital: np.ndarray  # (2, orbitals, functions) Cᵀ
    by_function: np.ndarray  # (2, functions, orbitals) C


class DeterminantState(NamedTuple):
    inverse: Array  # (2, electrons, orbitals) ∂lnΦ/∂A
    row_norms: Array  # (2, electrons) |A_i|²
    closeness: Array  # (2,) Σ_i |A_i|² |inverse_i|², which grows as 1/distance² towards a node
    proposed: Array  # (orbitals,) the row of A after the proposed move
    projections: Array  # (electrons,) inverse · proposed


class DeterminantScratch(NamedTuple):
    operated: Array  # (2, electrons, orbitals) Y C
    square: Array  # (electrons, electrons)
    column: Array  # (2, electrons)
    pivots: Array


def make_determinant(up: np.ndarray, down: np.ndarray) -> Determinant:
    """From the (functions, electrons) coefficients of each spin, with no more down than up electrons."""
    coefficients = np.zeros((2, *up.shape), up.dtype)
    coefficients[0], coefficients[1, :, : down.shape[1]] = up, down
    return Determinant(up.shape[1], down.shape[1], coefficients.transpose(0, 2, 1).copy(), coefficients)


def make_determinant_state(n: int, kind: str) -> DeterminantState:
    return DeterminantState(
        zeros(kind, 2, n, n), zeros("real", 2, n), zeros("real", 2), zeros(kind, n), zeros(kind, n)
    )


def make_determinant_scratch(n: int, kind: str) -> DeterminantScratch:
    return DeterminantScratch(zeros(kind, 2, n, n), zeros(kind, n, n), zeros(kind, 2, n), zeros("real", n))


@inlined
def _spin_block(determinant: Determinant, spin: int) -> tuple[int, int]:
    """The first electron of a spin, and their number."""
    return (0, determinant.n_up) if spin == 0 else (determinant.n_up, determinant.n_down)


@inlined
def _norm(x: Array, n: int) -> Real:
    total = 0.0
    for j in range(n):
        total += squared_modulus(x[j])
    return total


@kernel
def rebuild(
    determinant: Determinant, values: Array, state: DeterminantState, scratch: DeterminantScratch
) -> None:
    """Invert A from scratch, given X."""
    for spin in range(2):
        first, n = _spin_block(determinant, spin)
        for i in range(n):
            apply(determinant.by_orbital[spin], values[first + i], n, values.shape[1], scratch.square[i])
            state.row_norms[spin, i] = _norm(scratch.square[i], n)
        invert(scratch.square, n, scratch.pivots)
        transpose(scratch.square, n, state.inverse[spin])
        state.closeness[spin] = 0.0
        for i in range(n):
            state.closeness[spin] += state.row_norms[spin, i] * _norm(state.inverse[spin, i], n)


@kernel
def propose(
    determinant: Determinant, state: DeterminantState, electron: int, values: Array
) -> tuple[Number, Real]:
    """Φ′/Φ, and this spin's closeness to a node, if the electron moved to where the basis has `values`."""
    spin = int(electron >= determinant.n_up)
    first, n = _spin_block(determinant, spin)
    i, inverse = electron - first, state.inverse[spin]
    apply(determinant.by_orbital[spin], values, n, len(values), state.proposed)
    ratio = 0.0
    for j in range(n):
        ratio += inverse[i, j] * state.proposed[j]
    scale = reciprocal(ratio)
    own_norm = _norm(inverse[i], n)
    closeness = _norm(state.proposed, n) * own_norm * squared_modulus(scale)
    for k in range(n):
        if k != i:
            projection = overlap = norm = 0.0
            for j in range(n):
                projection += inverse[k, j] * state.proposed[j]
                overlap += conjugate(inverse[k, j]) * inverse[i, j]
                norm += squared_modulus(inverse[k, j])
            state.projections[k] = projection
            t = projection * scale
            closeness += state.row_norms[spin, k] * (
                norm - 2.0 * (t * overlap).real + squared_modulus(t) * own_norm
            )
    state.projections[i] = ratio
    return ratio, closeness


@inlined
def _update_inverse(state: DeterminantState, spin: int, i: int, n: int, moved: Mask) -> None:
    """Sherman and Morrison's formula, given the projections of the new row."""
    inverse = state.inverse[spin]
    scale = where(moved, reciprocal(state.projections[i]), 1.0)
    for j in range(n):
        inverse[i, j] *= scale
    for k in range(n):
        if k != i:
            factor = where(moved, state.projections[k], 0.0)
            for j in range(n):
                inverse[k, j] -= factor * inverse[i, j]


@kernel
def accept(
    determinant: Determinant, state: DeterminantState, electron: int, moved: Mask, closeness: Real
) -> None:
    """Complete the proposed move in the lanes that took it."""
    spin = int(electron >= determinant.n_up)
    first, n = _spin_block(determinant, spin)
    i = electron - first
    _update_inverse(state, spin, i, n, moved)
    state.row_norms[spin, i] = where(moved, _norm(state.proposed, n), state.row_norms[spin, i])
    state.closeness[spin] = where(moved, closeness, state.closeness[spin])


@inlined
def to_orbitals(determinant: Determinant, electron: int, values: Array, out: Array) -> None:
    """A row of A from one of X, or the same for any derivative of it."""
    spin = int(electron >= determinant.n_up)
    apply(determinant.by_orbital[spin], values, _spin_block(determinant, spin)[1], len(values), out)


@inlined
def ratio_with(determinant: Determinant, state: DeterminantState, electron: int, orbitals: Array) -> Number:
    """Φ′/Φ, if this were the electron's row of A."""
    spin = int(electron >= determinant.n_up)
    first, n = _spin_block(determinant, spin)
    return inner(state.inverse[spin, electron - first], orbitals, n)


@kernel
def replace_orbitals(
    determinant: Determinant, state: DeterminantState, electron: int, orbitals: Array, moved: Mask
) -> None:
    """Change the electron's row of A in the lanes that moved. The closeness goes out of date."""
    spin = int(electron >= determinant.n_up)
    first, n = _spin_block(determinant, spin)
    apply(state.inverse[spin], orbitals, n, n, state.projections)
    _update_inverse(state, spin, electron - first, n, moved)


@kernel
def local_value(
    determinant: Determinant, state: DeterminantState, operated: Array, scratch: DeterminantScratch
) -> Number:
    """Σ_i B_i·Y_i, given Y."""
    total = 0.0
    for spin in range(2):
        first, n = _spin_block(determinant, spin)
        for i in range(n):
            apply(
                determinant.by_orbital[spin],
                operated[first + i],
                n,
                operated.shape[1],
                scratch.operated[spin, i],
            )
            for j in range(n):
                total += state.inverse[spin, i, j] * scratch.operated[spin, i, j]
    return total


@kernel
def local_value_adjoint(
    determinant: Determinant,
    state: DeterminantState,
    scratch: DeterminantScratch,
    values_bar: Array,
    operated_bar: Array,
) -> None:
    """X̄ and Ȳ = B after `local_value`. With M the inverse, Ā = −M (YC)ᵀ M."""
    n_functions = values_bar.shape[1]
    for spin in range(2):
        first, n = _spin_block(determinant, spin)
        transpose(state.inverse[spin], n, scratch.square)
        for i in range(n):
            apply(scratch.operated[spin], state.inverse[spin, i], n, n, scratch.column[0])
            apply(scratch.square, scratch.column[0], n, n, scratch.column[1])
            for j in range(n):
                scratch.column[1, j] = -scratch.column[1, j]
            apply(determinant.by_function[spin], scratch.column[1], n_functions, n, values_bar[first + i])
            apply(
                determinant.by_function[spin], state.inverse[spin, i], n_functions, n, operated_bar[first + i]
            )


@kernel
def add_orbital_derivatives(
    determinant: Determinant,
    state: DeterminantState,
    scratch: DeterminantScratch,
    values: Array,
    weight: Real,
    energy: Number,
    sums: np.ndarray,
) -> None:
    """With O = ∂lnΦ/∂C, add Σ weight O* to sums[0] and Σ weight energy O* to sums[1], over the lanes."""
    for spin in range(2):
        first, n = _spin_block(determinant, spin)
        transpose(state.inverse[spin], n, scratch.square)
        for function in range(values.shape[1]):
            for i in range(n):
                scratch.column[0, i] = values[first + i, function]
            apply(scratch.square, scratch.column[0], n, n, scratch.column[1])
            for j in range(n):
                weighted = weight * conjugate(scratch.column[1, j])
                sums[0, spin, function, j] += lane_sum(weighted)
                sums[1, spin, function, j] += lane_sum(weighted * energy)
