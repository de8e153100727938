"""Φ = Σ_d c_d D↑ D↓. Each distinct occupation of one spin, a string, is a determinant with its own inverse.

The node proximity is Σ_d |c_d D↑ D↓|² (Q↑ + Q↓) / |Φ|², with Q that of a string. See `core` for what each
kernel must do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import (
    Array,
    Mask,
    Number,
    Real,
    clear,
    splat,
    squared_modulus,
    where,
    zeros,
)
from qmcforce.kernels.matrices import inner, reciprocal, squared_norm
from qmcforce.wavefunctions.antisymmetric.block import (
    inverse_derivative,
    invert_block,
    propose_row,
    update_inverse,
)
from qmcforce.wavefunctions.antisymmetric.state import (
    Antisymmetric,
    FormState,
    add_derivative,
    add_orbital_derivatives,
    spin_block,
    spin_of,
)

_NOW, _PROPOSED = 0, 1


class ExpansionState(NamedTuple):
    inverses: Array  # (strings, up electrons, up electrons)
    row_norms: Array  # (strings, up electrons + 1) the last is the proposed row's
    projections: Array  # (strings, up electrons)
    determinants: Array  # (2, strings) now, and after the proposed move
    node_proximity: Array  # (2, strings) likewise
    total: Array  # (2,) Φ, likewise
    shares: Array  # (3, strings) ∂lnΦ/∂lnD, then scratch
    squares: Array  # (2, up electrons, up electrons) scratch
    pivots: Array


class DeterminantSum(NamedTuple):
    """The derivatives are by `by_function`, and then by the coefficients."""

    n_derivatives: int
    strings: np.ndarray  # (strings, up electrons) the occupied orbitals, spin up first
    first_strings: np.ndarray  # (3,) of each spin, and their number
    terms: np.ndarray  # (determinants, 2) the string of each spin
    coefficients: np.ndarray

    def make_state(self, part: Antisymmetric, kind: str) -> ExpansionState:
        count, n = self.strings.shape
        return ExpansionState(
            inverses=zeros(kind, count, n, n),
            row_norms=zeros("real", count, n + 1),
            projections=zeros(kind, count, n),
            determinants=zeros(kind, 2, count),
            node_proximity=zeros("real", 2, count),
            total=zeros(kind, 2),
            shares=zeros(kind, 3, count),
            squares=zeros(kind, 2, n, n),
            pivots=zeros("real", n),
        )


@inlined
def width(part: Antisymmetric, spin: int) -> int:
    return part.by_function.shape[2]


@inlined
def _strings_of(part: Antisymmetric, spin: int) -> range:
    return range(part.form.first_strings[spin], part.form.first_strings[spin + 1])


@inlined
def _gather(part: Antisymmetric, string: int, n: int, row: Array, out: Array) -> None:
    for j in range(n):
        out[j] = row[part.form.strings[string, j]]


@kernel
def _scatter(part: Antisymmetric, string: int, n: int, factor: Number, square: Array, out: Array) -> None:
    for i in range(n):
        for j in range(n):
            out[i, part.form.strings[string, j]] += factor * square[i, j]


@kernel
def _add_up(part: Antisymmetric, own: ExpansionState, moving_spin: int) -> tuple[Number, Real]:
    """Φ and the node proximity, with the proposed determinants for one spin or none."""
    up, down = int(moving_spin == 0), int(moving_spin == 1)
    total, node_proximity = 0.0, splat(0.0)
    for d in range(len(part.form.terms)):
        a, b = part.form.terms[d, 0], part.form.terms[d, 1]
        term = own.determinants[up, a] * own.determinants[down, b] * part.form.coefficients[d]
        total += term
        node_proximity += squared_modulus(term) * (own.node_proximity[up, a] + own.node_proximity[down, b])
    return total, node_proximity / squared_modulus(total)


@inlined
def _share_per_coefficient(part: Antisymmetric, own: ExpansionState, d: int, scale: Number) -> Number:
    return (
        own.determinants[_NOW, part.form.terms[d, 0]] * own.determinants[_NOW, part.form.terms[d, 1]] * scale
    )


@kernel
def _fill_cofactors(part: Antisymmetric, state: FormState) -> None:
    own, scale = state.own, reciprocal(state.own.total[_NOW])
    clear(own.shares)
    for d in range(len(part.form.terms)):
        share = _share_per_coefficient(part, own, d, scale) * part.form.coefficients[d]
        for spin in range(2):
            own.shares[0, part.form.terms[d, spin]] += share
    clear(state.cofactors)
    for spin in range(2):
        first, n = spin_block(part, spin)
        for s in _strings_of(part, spin):
            _scatter(part, s, n, own.shares[0, s], own.inverses[s], state.cofactors[first:])


@kernel
def factorise(part: Antisymmetric, state: FormState) -> None:
    own = state.own
    for spin in range(2):
        first, n = spin_block(part, spin)
        for s in _strings_of(part, spin):
            for i in range(n):
                _gather(part, s, n, state.rows[first + i], own.squares[0, i])
            own.determinants[_NOW, s], own.node_proximity[_NOW, s] = invert_block(
                own.squares[0], n, own.pivots, own.inverses[s], own.row_norms[s]
            )
    own.total[_NOW], state.node_proximity[0] = _add_up(part, own, len(part.form.first_strings))
    _fill_cofactors(part, state)


@kernel
def propose(part: Antisymmetric, state: FormState, electron: int) -> tuple[Number, Real]:
    own, spin, row = state.own, spin_of(part, electron), state.columns[0]
    first, n = spin_block(part, spin)
    for s in _strings_of(part, spin):
        _gather(part, s, n, state.proposed, row)
        own.row_norms[s, -1] = squared_norm(row, n)
        ratio, own.node_proximity[_PROPOSED, s] = propose_row(
            own.inverses[s], own.row_norms[s], n, electron - first, row, own.projections[s]
        )
        own.determinants[_PROPOSED, s] = ratio * own.determinants[_NOW, s]
    own.total[_PROPOSED], node_proximity = _add_up(part, own, spin)
    return own.total[_PROPOSED] * reciprocal(own.total[_NOW]), node_proximity


@inlined
def _take(pair: Array, moved: Mask) -> None:
    pair[_NOW] = where(moved, pair[_PROPOSED], pair[_NOW])


@kernel
def accept(part: Antisymmetric, state: FormState, electron: int, moved: Mask) -> None:
    own, spin = state.own, spin_of(part, electron)
    first, n = spin_block(part, spin)
    i = electron - first
    for s in _strings_of(part, spin):
        update_inverse(own.inverses[s], n, i, own.projections[s], moved)
        own.row_norms[s, i] = where(moved, own.row_norms[s, -1], own.row_norms[s, i])
        _take(own.determinants[:, s], moved)
        _take(own.node_proximity[:, s], moved)
    _take(own.total, moved)


@kernel
def replace(part: Antisymmetric, state: FormState, electron: int, orbitals: Array, moved: Mask) -> None:
    for k in range(len(orbitals)):
        state.proposed[k] = orbitals[k]
    propose(part, state, electron)
    accept(part, state, electron, moved)
    _fill_cofactors(part, state)


@kernel
def differentiate(part: Antisymmetric, state: FormState) -> None:
    """The local value is Σ share × local over the strings, and both factors depend on the rows."""
    own, terms, along = state.own, part.form.terms, state.own.squares[0]
    shares, locals_, shifts, value = own.shares[0], own.shares[1], own.shares[2], 0.0
    clear(state.rows)
    clear(own.shares[1:])
    for spin in range(2):
        first, n = spin_block(part, spin)
        for s in _strings_of(part, spin):
            for i in range(n):
                _gather(part, s, n, state.operated[first + i], along[i])
                locals_[s] += inner(own.inverses[s, i], along[i], n)
            value += shares[s] * locals_[s]
            inverse_derivative(own.inverses[s], n, along, state.columns[0], own.squares[1])
            _scatter(part, s, n, shares[s], own.squares[1], state.rows[first:])
    scale = reciprocal(own.total[_NOW])
    for d in range(len(terms)):
        share = _share_per_coefficient(part, own, d, scale) * part.form.coefficients[d]
        for spin in range(2):
            shifts[terms[d, spin]] += share * (locals_[terms[d, 0]] + locals_[terms[d, 1]] - value)
    for spin in range(2):
        first, n = spin_block(part, spin)
        for s in _strings_of(part, spin):
            _scatter(part, s, n, shifts[s], own.inverses[s], state.rows[first:])


@kernel
def add_derivatives(
    part: Antisymmetric, state: FormState, values: Array, weight: Real, energy: Number, sums: np.ndarray
) -> None:
    first = add_orbital_derivatives(part, state, values, weight, energy, sums)
    scale = reciprocal(state.own.total[_NOW])
    for d in range(len(part.form.terms)):
        add_derivative(_share_per_coefficient(part, state.own, d, scale), weight, energy, sums, first + d)
