"""The derivative core: all that sampling, projection and the local energy ask of Φ, whatever its form.

Φ is linear in each row of X, so for any one-body operator whose action on the basis is Y, the local value
is Σ_i B_i·Y_i with B = ∂lnΦ/∂X (Filippi, Assaraf and Moroni, JCP 144, 194105, 2016).

In terms of orbitals, the rows are A = X C, the cofactors are G = ∂lnΦ/∂A, and Z = Y C. Q is the node
proximity. A prime marks a value after electron i has moved.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from qmcforce.kernels.compiling import chooser, inlined, kernel
from qmcforce.kernels.lanes import Array, Mask, Number, Real
from qmcforce.kernels.matrices import apply, inner
from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric, FormState, spin_of


def _of_the_form(declaration: Callable[..., Any]) -> Any:
    """A call compiles to the kernel of the same name in the module of `part.form`."""

    def choose(part: Any, *arguments: Any) -> Any:
        module = sys.modules[part[part.fields.index("form")].instance_class.__module__]
        chosen = getattr(module, declaration.__name__)
        return lambda part, *arguments: chosen(part, *arguments)

    chooser(declaration)(choose)
    return declaration


@_of_the_form
def width(part: Antisymmetric, spin: int) -> Any:
    """width = the number of columns of A that this spin uses."""


@_of_the_form
def factorise(part: Antisymmetric, state: FormState) -> None:
    """G = ∂lnΦ/∂A, Q and the rest of the state, from its rows A."""


@_of_the_form
def propose(part: Antisymmetric, state: FormState, electron: int) -> Any:
    """Φ′/Φ and Q′, for A′_i = `state.proposed`."""


@_of_the_form
def accept(part: Antisymmetric, state: FormState, electron: int, moved: Mask) -> None:
    """A_i ← A′_i in the lanes that moved, after `propose`. G may go out of date, and the caller stores Q′."""


@_of_the_form
def replace(part: Antisymmetric, state: FormState, electron: int, orbitals: Array, moved: Mask) -> None:
    """A_i ← orbitals and G ← G′ in the lanes that moved. Q may go out of date."""


@_of_the_form
def differentiate(part: Antisymmetric, state: FormState) -> None:
    """rows = dG[Z], the derivative of G(A + tZ) by t at 0, where Z is `state.operated`."""


@_of_the_form
def add_derivatives(
    part: Antisymmetric, state: FormState, values: Array, weight: Real, energy: Number, sums: np.ndarray
) -> None:
    """`add_derivative` of O = ∂lnΦ/∂p for each parameter p of the form, given X."""


@inlined
def to_orbitals(part: Antisymmetric, electron: int, values: Array, out: Array) -> None:
    """A_i = X_i C, or the same for any derivative of X_i."""
    spin = spin_of(part, electron)
    apply(part.by_orbital[spin], values, width(part, spin), len(values), out)


@inlined
def ratio_with(part: Antisymmetric, state: FormState, electron: int, orbitals: Array) -> Number:
    """Φ′/Φ = G_i·A′_i, where A′_i is `orbitals`."""
    return inner(state.cofactors[electron], orbitals, width(part, spin_of(part, electron)))


@kernel
def rebuild(part: Antisymmetric, values: Array, state: FormState) -> None:
    """A = X C, and from it the whole state."""
    for i in range(len(values)):
        to_orbitals(part, i, values[i], state.rows[i])
    factorise(part, state)


@kernel
def local_value(part: Antisymmetric, state: FormState, operated: Array) -> Number:
    """Σ_i B_i·Y_i = Σ_i G_i·Z_i, given Y. `state.operated` gets Z."""
    total = 0.0
    for i in range(len(operated)):
        to_orbitals(part, i, operated[i], state.operated[i])
        total += ratio_with(part, state, i, state.operated[i])
    return total


@kernel
def local_value_adjoint(
    part: Antisymmetric, state: FormState, values_bar: Array, operated_bar: Array
) -> None:
    """X̄ = dB[Y] = dG[Z] Cᵀ and Ȳ = B = G Cᵀ, after `local_value`."""
    differentiate(part, state)
    for i in range(len(values_bar)):
        spin, n_functions = spin_of(part, i), values_bar.shape[1]
        apply(part.by_function[spin], state.rows[i], n_functions, width(part, spin), values_bar[i])
        apply(part.by_function[spin], state.cofactors[i], n_functions, width(part, spin), operated_bar[i])
