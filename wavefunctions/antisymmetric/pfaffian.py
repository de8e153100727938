"""Φ = Pf M, with M_ij = p_i·q_j − q_i·p_j for two electrons, bordered by the unpaired orbitals.

A row of A is (p, q, unpaired). Without triplets, p vanishes for spin down and q for spin up. Then a row holds
only the other, and Φ is the determinant of an antisymmetrised geminal power. Each row has a dual, such that
M_ij = A_i·dual_j, and each unpaired orbital a unit vector as its own. V = M⁻ᵀ gives the ratio V_i·M′_i.
The node proximity is Q = Σ_{i<j} s_i s_j |V_ij|², where s_i is the scale of row i, and 1 on the border.
See `core` for the rest of the notation and for what each kernel must do.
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
    plain,
    splat,
    squared_modulus,
    where,
    zeros,
)
from qmcforce.kernels.matrices import (
    apply,
    apply_transposed,
    invert,
    reciprocal,
    transpose,
)
from qmcforce.wavefunctions.antisymmetric.state import (
    Antisymmetric,
    FormState,
    add_matrix_derivatives,
    spin_block,
    spin_of,
)


class PfaffianState(NamedTuple):
    """The size of M is that of the electrons and the unpaired orbitals together."""

    duals: Array  # (size, orbitals)
    scales: Array  # (size,) s
    inverse: Array  # (size, size) V
    squares: Array  # (2, size, size) scratch; the first holds the upper half of V after a proposed move
    pivots: Array
    partner_values: Array  # (electrons, functions) scratch
    unpaired_cofactors: Array  # (up electrons, unpaired) scratch


class Pfaffian(NamedTuple):
    """The derivatives are by the ↑↓ pairing, the unpaired orbitals, and any ↑↑ and ↓↓ pairing."""

    n_derivatives: int
    n_unpaired: int
    triplets: bool
    emphasis: np.ndarray  # (orbitals,) makes every full pair count alike in Q, whatever its weight

    def make_state(self, part: Antisymmetric, kind: str) -> PfaffianState:
        n, (_, n_functions, n_orbitals) = part.n_up + part.n_down, part.by_function.shape
        size = n + self.n_unpaired
        duals, scales = zeros(kind, size, n_orbitals), zeros("real", size)
        real_parts = plain(duals)[:, :, 0] if kind == "complex" else plain(duals)
        real_parts[n:, n_orbitals - self.n_unpaired :] = np.eye(self.n_unpaired)[..., None]
        plain(scales)[n:] = 1
        return PfaffianState(
            duals=duals,
            scales=scales,
            inverse=zeros(kind, size, size),
            squares=zeros(kind, 2, size, size),
            pivots=zeros("real", size),
            partner_values=zeros(kind, n, n_functions),
            unpaired_cofactors=zeros(kind, part.n_up, self.n_unpaired),
        )


@inlined
def width(part: Antisymmetric, spin: int) -> int:
    """width = the length of a row of A, for either spin."""
    return part.by_function.shape[2]


@inlined
def _partners(part: Antisymmetric, electron: int) -> tuple[int, int]:
    """(first, last), such that M_ij = V_ij = 0 unless first ≤ j < last."""
    size = part.n_up + part.n_down + part.form.n_unpaired
    if part.form.triplets:
        return 0, size
    return (part.n_up, size) if electron < part.n_up else (0, part.n_up)


@kernel
def _scale(part: Antisymmetric, row: Array) -> Real:
    """s_i = Σ_k emphasis_k |A_ik|²."""
    total = splat(0.0, row)
    for k in range(len(row)):
        total += part.form.emphasis[k] * squared_modulus(row[k])
    return total


@kernel
def _set_dual(part: Antisymmetric, electron: int, row: Array, moved: Mask, dual: Array) -> None:
    """dual = (q, −p) in the lanes that moved. Without triplets it is −p for spin up, and q for spin down."""
    paired = len(row) - part.form.n_unpaired
    if part.form.triplets:
        for k in range(paired // 2):
            p, q = row[k], row[paired // 2 + k]
            dual[k], dual[paired // 2 + k] = where(moved, q, dual[k]), where(moved, -p, dual[paired // 2 + k])
    else:
        sign = 2.0 * spin_of(part, electron) - 1.0
        for k in range(paired):
            dual[k] = where(moved, sign * row[k], dual[k])


@inlined
def _pair_with_all(part: Antisymmetric, duals: Array, electron: int, row: Array, out: Array) -> None:
    """out_j = row·dual_j for the electron's partners j, and 0 for the rest and for itself."""
    first, last = _partners(part, electron)
    clear(out)
    apply(duals[first:], row, last - first, len(row), out[first:])
    out[electron] = 0.0


@kernel
def _combine_duals(part: Antisymmetric, duals: Array, weights: Array, out: Array) -> None:
    """out_i = Σ_j weights_ij dual_j, over the partners of i."""
    for i in range(len(out)):
        first, last = _partners(part, i)
        apply_transposed(duals, weights[i], first, last, out.shape[1], out[i])


@kernel
def factorise(part: Antisymmetric, state: FormState) -> None:
    """M_ij = A_i·dual_j, V = M⁻ᵀ, G_i = Σ_j V_ij dual_j, and Q."""
    own, matrix, n, size = state.own, state.own.squares[0], len(state.rows), len(state.own.inverse)
    for i in range(n):
        _set_dual(part, i, state.rows[i], splat(1.0, state.rows) > 0.0, own.duals[i])
        own.scales[i] = _scale(part, state.rows[i])
    clear(matrix)
    for i in range(n):
        first, last = _partners(part, i)
        first = min(max(first, i + 1), last)
        apply(own.duals[first:], state.rows[i], last - first, len(state.proposed), matrix[i, first:])
        for j in range(first, last):
            matrix[j, i] = -matrix[i, j]
    invert(matrix, size, own.pivots)
    transpose(matrix, size, own.inverse)
    state.node_proximity[0] = 0.0
    for i in range(size):
        for j in range(i):
            state.node_proximity[0] += own.scales[i] * own.scales[j] * squared_modulus(own.inverse[i, j])
    _combine_duals(part, own.duals, own.inverse, state.cofactors)


@kernel
def propose(part: Antisymmetric, state: FormState, electron: int) -> tuple[Number, Real]:
    """Φ′/Φ = ρ_i with ρ = V M′_i, and Q′.

    V′_kj = V_kj − t_k V_ij + t_j V_ik with t_k = (ρ_k − δ_ki)/ρ_i. Its upper half is kept for `accept`.
    """
    own, size, i = state.own, len(state.own.inverse), electron
    inverse, new, projections = own.inverse, own.squares[0], state.columns[1]
    _pair_with_all(part, own.duals, i, state.proposed, state.columns[0])
    apply(inverse, state.columns[0], size, size, projections)
    ratio, old_scale = projections[i], own.scales[i]
    # With this in place of the ratio, the update of the other elements serves row i too.
    projections[i] -= 1.0
    for k in range(size):
        projections[k] *= reciprocal(ratio)
    own.scales[i], node_proximity = _scale(part, state.proposed), splat(0.0, state.rows)
    for k in range(size):
        total = splat(0.0, state.rows)
        for j in range(k + 1, size):
            new[k, j] = inverse[k, j] - projections[k] * inverse[i, j] + projections[j] * inverse[i, k]
            total += own.scales[j] * squared_modulus(new[k, j])
        node_proximity += own.scales[k] * total
    own.scales[i] = old_scale
    return ratio, node_proximity


@kernel
def accept(part: Antisymmetric, state: FormState, electron: int, moved: Mask) -> None:
    """(V, dual_i, s_i) ← (V′, dual′_i, s′_i) in the lanes that moved. G goes out of date."""
    own, inverse = state.own, state.own.inverse
    for k in range(len(inverse)):
        for j in range(k + 1, len(inverse)):
            inverse[k, j] = where(moved, own.squares[0, k, j], inverse[k, j])
            inverse[j, k] = -inverse[k, j]
    _set_dual(part, electron, state.proposed, moved, own.duals[electron])
    own.scales[electron] = where(moved, _scale(part, state.proposed), own.scales[electron])


@kernel
def replace(part: Antisymmetric, state: FormState, electron: int, orbitals: Array, moved: Mask) -> None:
    """A_i ← orbitals in the lanes that moved, and G_k = Σ_j V_kj dual_j anew."""
    for k in range(len(orbitals)):
        state.proposed[k] = orbitals[k]
    propose(part, state, electron)
    accept(part, state, electron, moved)
    _combine_duals(part, state.own.duals, state.own.inverse, state.cofactors)


@kernel
def differentiate(part: Antisymmetric, state: FormState) -> None:
    """rows = V (K − Kᵀ) V duals + V dual(Z), with K_ij = Z_i·dual_j."""
    own, n, size = state.own, len(state.rows), len(state.own.inverse)
    inverse, outer, middle = own.inverse, own.squares[0], own.squares[1]
    clear(middle)
    for i in range(n):
        _pair_with_all(part, own.duals, i, state.operated[i], middle[i])
    for i in range(size):
        for j in range(i):
            middle[i, j] -= middle[j, i]
            middle[j, i] = -middle[i, j]
    for i in range(n):
        apply_transposed(middle, inverse[i], 0, size, size, state.columns[0])
        apply_transposed(inverse, state.columns[0], 0, size, size, outer[i])
    _combine_duals(part, own.duals, outer, state.rows)
    clear(state.columns[1])
    for i in range(n):
        first, last = _partners(part, i)
        mixed, dual = state.columns[0, : len(state.proposed)], state.columns[1]
        apply_transposed(state.operated, inverse[i], first, min(last, n), len(mixed), mixed)
        _set_dual(part, first, mixed, splat(1.0, state.rows) > 0.0, dual)
        for k in range(len(mixed)):
            state.rows[i, k] += dual[k]


@kernel
def add_derivatives(
    part: Antisymmetric, state: FormState, values: Array, weight: Real, energy: Number, sums: np.ndarray
) -> None:
    """O = Xᵀ V X by the pairing of two functions, for each block of spins.

    By the unpaired orbitals, O = Xᵀ V with the border's columns of V and the spin-up rows.
    """
    own, slot = state.own, 0
    for block in range(3 if part.form.triplets else 1):
        first, n = spin_block(part, block // 2)
        partner, partners = spin_block(part, int(block != 1))
        for i in range(n):
            row = own.partner_values[i]
            apply_transposed(values, own.inverse[first + i], partner, partner + partners, len(row), row)
        left = values[first : first + n]
        slot = add_matrix_derivatives(state, left, own.partner_values, weight, energy, sums, slot)
        if block == 0:
            for i in range(n):
                for k in range(part.form.n_unpaired):
                    own.unpaired_cofactors[i, k] = own.inverse[i, len(values) + k]
            slot = add_matrix_derivatives(state, left, own.unpaired_cofactors, weight, energy, sums, slot)
