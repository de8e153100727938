"""The derivative core: all that sampling, projection and the local energy ask of Φ, whatever its form.

Φ is linear in each row of X, so for any one-body operator whose action on the basis is Y, the local value
is Σ_i B_i·Y_i with B = ∂lnΦ/∂X (Filippi, Assaraf and Moroni, JCP 144, 194105, 2016).
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Mask, Number, Real
from qmcforce.kernels.matrices import apply, inner
from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric, FormState, spin_of


def _of_the_form(declaration: Callable[..., Any]) -> Any:
    """A call compiles to the kernel of the same name in the module of `part.form`."""

    def choose(part: Any, *arguments: Any) -> Any:
        module = sys.modules[part[part.fields.index("form")].instance_class.__module__]
        chosen = getattr(module, declaration.__name__)
        return lambda part, *arguments: chosen(part, *arguments)

    overload(declaration, jit_options={"forceinline": True, "_nrt": False}, strict=False)(choose)
    return declaration


@_of_the_form
def width(part: Antisymmetric, spin: int) -> Any:
    """How many orbitals this spin uses."""


@_of_the_form
def factorise(part: Antisymmetric, state: FormState) -> None:
    """Fill the state from its rows."""


@_of_the_form
def propose(part: Antisymmetric, state: FormState, electron: int) -> Any:
    """Φ′/Φ and the node proximity, if `state.proposed` were the electron's row."""


@_of_the_form
def accept(part: Antisymmetric, state: FormState, electron: int, moved: Mask) -> None:
    """Complete the proposed move in some lanes. The cofactors may go out of date."""


@_of_the_form
def replace(part: Antisymmetric, state: FormState, electron: int, orbitals: Array, moved: Mask) -> None:
    """Change the electron's row in some lanes. The node proximity may go out of date."""


@_of_the_form
def differentiate(part: Antisymmetric, state: FormState) -> None:
    """Set the rows to the derivative of the cofactors along `state.operated`."""


@_of_the_form
def add_derivatives(
    part: Antisymmetric, state: FormState, values: Array, weight: Real, energy: Number, sums: np.ndarray
) -> None:
    """`add_derivative` for each of the form's parameters, given X."""


@inlined
def to_orbitals(part: Antisymmetric, electron: int, values: Array, out: Array) -> None:
    """A row of A from one of X, or the same for any derivative of it."""
    spin = spin_of(part, electron)
    apply(part.by_orbital[spin], values, width(part, spin), len(values), out)


@inlined
def ratio_with(part: Antisymmetric, state: FormState, electron: int, orbitals: Array) -> Number:
    """Φ′/Φ, if this were the electron's row."""
    return inner(state.cofactors[electron], orbitals, width(part, spin_of(part, electron)))


@kernel
def rebuild(part: Antisymmetric, values: Array, state: FormState) -> None:
    """From scratch, given X."""
    for i in range(len(values)):
        to_orbitals(part, i, values[i], state.rows[i])
    factorise(part, state)


@kernel
def local_value(part: Antisymmetric, state: FormState, operated: Array) -> Number:
    """Σ_i B_i·Y_i, given Y."""
    total = 0.0
    for i in range(len(operated)):
        to_orbitals(part, i, operated[i], state.operated[i])
        total += ratio_with(part, state, i, state.operated[i])
    return total


@kernel
def local_value_adjoint(
    part: Antisymmetric, state: FormState, values_bar: Array, operated_bar: Array
) -> None:
    """X̄ = dB[Y] and Ȳ = B, after `local_value`."""
    differentiate(part, state)
    for i in range(len(values_bar)):
        spin, n_functions = spin_of(part, i), values_bar.shape[1]
        apply(part.by_function[spin], state.rows[i], n_functions, width(part, spin), values_bar[i])
        apply(part.by_function[spin], state.cofactors[i], n_functions, width(part, spin), operated_bar[i])
