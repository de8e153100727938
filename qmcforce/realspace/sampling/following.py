"""Sums for the derivative of the energy by the orbitals' coefficients C, estimated as that by a nucleus is.

That is ⟨∂E_L/∂C⟩ + 2 cov(E_L, ∂ln|Ψ|/∂C). The first term adds nothing to the mean of a real wavefunction,
but where orbitals follow a nucleus it cancels most of the noise in the force's own ∂E_L.
See `antisymmetric.core` for the notation. `sums` is (2, spins, functions, orbitals), and may have one entry
for both spins.
"""

from __future__ import annotations

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Real
from qmcforce.kernels.matrices import add_transposed_product
from qmcforce.wavefunctions.antisymmetric.core import width
from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric, FormState, spin_of


@kernel
def _add_products(n_up: int, left: Array, right: Array, weight: Real, spare: Array, sums: Array) -> None:
    """sums[spin] += weight leftᵀ right, over that spin's electrons."""
    for spin in range(len(sums)):
        first, last = spin * n_up, len(left) if spin == len(sums) - 1 else n_up
        add_transposed_product(left[first:last], right[first:last], weight, spare, sums[spin])


@inlined
def add_forward_share(
    part: Antisymmetric, state: FormState, operated: Array, weight: Real, sums: Array
) -> None:
    """sums[1] += weight YᵀG, after the forward sweep."""
    _add_products(part.n_up, operated, state.cofactors, weight, state.columns, sums[1])


@inlined
def add_reverse_share(
    part: Antisymmetric, state: FormState, values: Array, weight: Real, energy: Real, sums: Array
) -> None:
    """sums[0] += weight XᵀG and sums[1] += weight Xᵀ(dG[Z] + 2 E G), after the reverse sweep."""
    _add_products(part.n_up, values, state.cofactors, weight, state.columns, sums[0])
    for i in range(len(state.rows)):
        for j in range(width(part, spin_of(part, i))):
            state.rows[i, j] += 2.0 * energy * state.cofactors[i, j]
    _add_products(part.n_up, values, state.rows, weight, state.columns, sums[1])
