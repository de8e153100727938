"""Φ = Σ_d c_d D↑ D↓. Each distinct occupation of one spin, a string, is a determinant with its own inverse.

String s takes the columns o_s of A. It has the determinant D_s, the inverse M_s and the node proximity Q_s of
`block`. Term d has the share φ_d = c_d D↑ D↓ / Φ, and a string has w_s = ∂lnΦ/∂lnD_s, the sum of its terms'
shares. See `core` for the rest of the notation and for what each kernel must do.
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
    node_proximity: Array  # (2, strings) Q_s, likewise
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
    """width = the number of orbitals, as a string may take any of them."""
    return part.by_function.shape[2]


@inlined
def _strings_of(part: Antisymmetric, spin: int) -> range:
    """strings = those from first_strings[spin] up to first_strings[spin + 1]."""
    return range(part.form.first_strings[spin], part.form.first_strings[spin + 1])


@inlined
def _gather(part: Antisymmetric, string: int, n: int, row: Array, out: Array) -> None:
    """out = row[o_s]."""
    for j in range(n):
        out[j] = row[part.form.strings[string, j]]


@kernel
def _scatter(part: Antisymmetric, string: int, n: int, factor: Number, square: Array, out: Array) -> None:
    """out[:, o_s] += factor · square."""
    for i in range(n):
        for j in range(n):
            out[i, part.form.strings[string, j]] += factor * square[i, j]


@kernel
def _add_up(part: Antisymmetric, own: ExpansionState, moving_spin: int) -> tuple[Number, Real]:
    """Φ = Σ_d c_d D↑ D↓ and Q = Σ_d |φ_d|² (Q↑ + Q↓), with the proposed strings for one spin or none."""
    up, down = int(moving_spin == 0), int(moving_spin == 1)
    total, node_proximity = 0.0, splat(0.0, own.total)
    for d in range(len(part.form.terms)):
        a, b = part.form.terms[d, 0], part.form.terms[d, 1]
        term = own.determinants[up, a] * own.determinants[down, b] * part.form.coefficients[d]
        total += term
        node_proximity += squared_modulus(term) * (own.node_proximity[up, a] + own.node_proximity[down, b])
    return total, node_proximity / squared_modulus(total)


@inlined
def _share_per_coefficient(part: Antisymmetric, own: ExpansionState, d: int, scale: Number) -> Number:
    """φ_d/c_d = D↑ D↓ / Φ, where `scale` is 1/Φ."""
    return (
        own.determinants[_NOW, part.form.terms[d, 0]] * own.determinants[_NOW, part.form.terms[d, 1]] * scale
    )


@kernel
def _fill_cofactors(part: Antisymmetric, state: FormState) -> None:
    """G = Σ_s w_s M_s, each in its columns o_s. `shares[0]` gets w."""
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
    """D_s = det A[:, o_s] and M_s = A[:, o_s]⁻ᵀ for each string, and from them Φ, Q and G."""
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
    """Φ′/Φ and Q′, with D′_s = D_s (M_s)_i·A′_i[o_s] for each string of the electron's spin."""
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
    """now ← proposed, in the lanes that moved."""
    pair[_NOW] = where(moved, pair[_PROPOSED], pair[_NOW])


@kernel
def accept(part: Antisymmetric, state: FormState, electron: int, moved: Mask) -> None:
    """(M_s, D_s, Q_s, Φ) ← (M′_s, D′_s, Q′_s, Φ′) in the lanes that moved. G goes out of date."""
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
    """A_i ← orbitals in the lanes that moved, and G = Σ_s w_s M_s anew."""
    for k in range(len(orbitals)):
        state.proposed[k] = orbitals[k]
    propose(part, state, electron)
    accept(part, state, electron, moved)
    _fill_cofactors(part, state)


@kernel
def differentiate(part: Antisymmetric, state: FormState) -> None:
    """rows = Σ_s (dw_s M_s − w_s M_s Z_sᵀ M_s) with Z_s = Z[:, o_s], as both w and M depend on A.

    A string's local value is L_s = tr(M_s Z_sᵀ), and that of Φ is L = Σ_s w_s L_s.
    Then dw_s = Σ φ_d (L↑ + L↓ − L), over the string's terms.
    """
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
    """∂lnΦ/∂C = Xᵀ G for each spin, and then ∂lnΦ/∂c_d = D↑ D↓ / Φ."""
    first = add_orbital_derivatives(part, state, values, weight, energy, sums)
    scale = reciprocal(state.own.total[_NOW])
    for d in range(len(part.form.terms)):
        add_derivative(_share_per_coefficient(part, state.own, d, scale), weight, energy, sums, first + d)
