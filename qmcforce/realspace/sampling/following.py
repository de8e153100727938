"""Sums for the derivative of the energy by the orbitals' coefficients C, estimated as that by a nucleus is.

That is ⟨∂E_L/∂C⟩ + 2 cov(E_L, ∂ln|Ψ|/∂C). The first term adds nothing to the mean of a real wavefunction,
but where orbitals follow a nucleus it cancels most of the noise in the force's own ∂E_L.
See `antisymmetric.core` for the notation. `sums` is (2, spins, functions, orbitals).
"""

from __future__ import annotations

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Real
from qmcforce.kernels.matrices import apply_transposed
from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric, FormState, spin_block


@kernel
def _add_products(
    part: Antisymmetric, state: FormState, left: Array, right: Array, weights: tuple[Real, Real], sums: Array
) -> None:
    """sums[row, spin] += weights[row] leftᵀ right, over that spin's electrons."""
    for spin in range(2):
        first, n = spin_block(part, spin)
        for k in range(left.shape[1]):
            for i in range(first, first + n):
                state.columns[0, i] = left[i, k]
            apply_transposed(right, state.columns[0], first, first + n, right.shape[1], state.columns[1])
            for j in range(right.shape[1]):
                sums[0, spin, k, j] += weights[0] * state.columns[1, j]
                sums[1, spin, k, j] += weights[1] * state.columns[1, j]


@inlined
def add_forward_share(
    part: Antisymmetric,
    state: FormState,
    values: Array,
    operated: Array,
    weight: Real,
    energy: Real,
    sums: Array,
) -> None:
    """sums[0] += weight XᵀG and sums[1] += weight (2 E XᵀG + YᵀG), after the forward sweep."""
    _add_products(part, state, values, state.cofactors, (weight, 2.0 * weight * energy), sums)
    _add_products(part, state, operated, state.cofactors, (0.0 * weight, weight), sums)


@inlined
def add_reverse_share(
    part: Antisymmetric, state: FormState, values: Array, weight: Real, sums: Array
) -> None:
    """sums[1] += weight Xᵀ dG[Z], after the reverse sweep."""
    _add_products(part, state, values, state.rows, (0.0 * weight, weight), sums)
