"""Φ = det A↑ det A↓. The cofactors G are the two inverses, and the node proximity is Q = Q↑ + Q↓.

See `core` for the notation and for what each kernel must do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Mask, Number, Real, where, zeros_for
from qmcforce.kernels.matrices import apply, squared_norm
from qmcforce.wavefunctions.antisymmetric.block import (
    inverse_derivative,
    invert_block,
    propose_row,
    update_inverse,
)
from qmcforce.wavefunctions.antisymmetric.state import (
    Antisymmetric,
    FormState,
    add_orbital_derivatives,
    spin_block,
    spin_of,
)


class DeterminantState(NamedTuple):
    row_norms: Array  # (electrons,)
    node_proximity: Array  # (3,) Q↑, Q↓, and the moving spin's after the proposed move
    pivots: Array


class Determinant(NamedTuple):
    n_derivatives: int

    @staticmethod
    def make_state(part: Antisymmetric, kind: str) -> DeterminantState:
        zeros = zeros_for(part.by_function)
        return DeterminantState(
            zeros("real", part.n_up + part.n_down), zeros("real", 3), zeros("real", part.n_up)
        )


@inlined
def width(part: Antisymmetric, spin: int) -> int:
    """width = n↑ or n↓."""
    return spin_block(part, spin)[1]


@inlined
def factorise(part: Antisymmetric, state: FormState) -> None:
    """G = A⁻ᵀ for each spin, and Q = Q↑ + Q↓."""
    own = state.own
    for spin in range(2):
        first, n = spin_block(part, spin)
        own.node_proximity[spin] = invert_block(
            state.rows[first:], n, own.pivots, state.cofactors[first:], own.row_norms[first:]
        )[1]
    state.node_proximity[0] = own.node_proximity[0] + own.node_proximity[1]


@kernel
def propose(part: Antisymmetric, state: FormState, electron: int) -> tuple[Number, Real]:
    """Φ′/Φ = G_i·A′_i, and Q′, in which only this electron's spin has changed."""
    own, spin = state.own, spin_of(part, electron)
    first, n = spin_block(part, spin)
    ratio, own.node_proximity[2] = propose_row(
        state.cofactors[first:], own.row_norms[first:], n, electron - first, state.proposed, state.columns[0]
    )
    return ratio, own.node_proximity[2] + own.node_proximity[1 - spin]


@kernel
def accept(part: Antisymmetric, state: FormState, electron: int, moved: Mask) -> None:
    """G ← A′⁻ᵀ, with the row's norm and this spin's part of Q, in the lanes that moved."""
    own, spin = state.own, spin_of(part, electron)
    first, n = spin_block(part, spin)
    update_inverse(state.cofactors[first:], n, electron - first, state.columns[0], moved)
    own.row_norms[electron] = where(moved, squared_norm(state.proposed, n), own.row_norms[electron])
    own.node_proximity[spin] = where(moved, own.node_proximity[2], own.node_proximity[spin])


@kernel
def replace(part: Antisymmetric, state: FormState, electron: int, orbitals: Array, moved: Mask) -> None:
    """G ← A′⁻ᵀ with A′_i = orbitals, in the lanes that moved."""
    first, n = spin_block(part, spin_of(part, electron))
    apply(state.cofactors[first:], orbitals, n, n, state.columns[0])
    update_inverse(state.cofactors[first:], n, electron - first, state.columns[0], moved)


@inlined
def differentiate(part: Antisymmetric, state: FormState) -> None:
    """rows = −G Zᵀ G for each spin."""
    for spin in range(2):
        first, n = spin_block(part, spin)
        inverse_derivative(
            state.cofactors[first:], n, state.operated[first:], state.columns[0], state.rows[first:]
        )


@inlined
def add_derivatives(
    part: Antisymmetric, state: FormState, values: Array, weight: Real, energy: Number, sums: np.ndarray
) -> None:
    """∂lnΦ/∂C = Xᵀ G for each spin."""
    add_orbital_derivatives(part, state, values, weight, energy, sums)
