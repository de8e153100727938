"""The functions X at an electron, whatever they are made of: see `basis` and `splines`.

Each call takes the trial function and the electron i, whose spin may have functions of its own. Gaussians
may come with splines of the orbitals that are made of them, which then serve for moves.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from numba.core import types

from qmcforce.kernels.compiling import chooser, inlined
from qmcforce.kernels.lanes import Array, Real, Vector, clear, splat
from qmcforce.wavefunctions.adjoint import Adjoint
from qmcforce.wavefunctions.antisymmetric.core import to_orbitals
from qmcforce.wavefunctions.antisymmetric.state import spin_of
from qmcforce.wavefunctions.harmonics import Harmonics


def _type_of(trial: Any, field: str) -> Any:
    return trial[trial.fields.index(field)]


def _kernel_of(kind: Any, name: str) -> Any:
    return getattr(sys.modules[kind.instance_class.__module__], name)


def _basis_of(trial: Any, i: int) -> Any:
    """basis = that of electron i's spin."""


@chooser(_basis_of)
def _choose_basis(trial: Any, i: Any) -> Any:
    if _type_of(trial, "down_basis") == types.none:
        return lambda trial, i: trial.basis
    return lambda trial, i: trial.down_basis if spin_of(trial.antisymmetric, i) else trial.basis


def _of_the_basis(declaration: Callable[..., Any]) -> Any:
    """A call compiles to the kernel of the same name in the module of `trial.basis`."""

    def choose(trial: Any, i: Any, *arguments: Any) -> Any:
        chosen = _kernel_of(_type_of(trial, "basis"), declaration.__name__)
        return lambda trial, i, *arguments: chosen(_basis_of(trial, i), *arguments)

    chooser(declaration)(choose)
    return declaration


@_of_the_basis
def add_values(trial: Any, i: int, harmonics: Harmonics, position: Vector, weight: Real, out: Array) -> None:
    """out += weight · χ(position)."""


@_of_the_basis
def values_and_derivatives(trial: Any, i: int, harmonics: Harmonics, position: Vector, out: Array) -> None:
    """out = (χ, ∂χ/∂x, ∂χ/∂y, ∂χ/∂z, ∇²χ), a row for each."""


@_of_the_basis
def values_and_kinetic(
    trial: Any, i: int, harmonics: Harmonics, position: Vector, drift: Vector, values: Array, kinetic: Array
) -> None:
    """values = χ and kinetic = −½∇²χ − drift·∇χ."""


@_of_the_basis
def value_and_gradient(
    trial: Any, i: int, harmonics: Harmonics, position: Vector, weights: Array, seed: Real, adjoint: Adjoint
) -> Any:
    """F = Re Σ weights χ, and ∇F. Also adjoint += seed ∂F, by the nuclei and the strain."""


@_of_the_basis
def kinetic_adjoint(
    trial: Any,
    i: int,
    harmonics: Harmonics,
    position: Vector,
    drift: Vector,
    values_bar: Array,
    kinetic_bar: Array,
    energy: Adjoint,
    log: Adjoint,
) -> Any:
    """energy += ∂ of `values_and_kinetic`, as in `basis.kinetic_adjoint`."""


def orbitals_at(trial: Any, i: int, harmonics: Harmonics, position: Vector, spare: Array, out: Array) -> None:
    """out = φ(position), the orbitals of electron i's spin. `spare` has room for the functions."""


def orbital_derivatives(
    trial: Any, i: int, harmonics: Harmonics, position: Vector, spare: Array, out: Array
) -> None:
    """out = (φ, ∂φ/∂x, ∂φ/∂y, ∂φ/∂z, ∇²φ), likewise."""


@inlined
def _combined(trial: Any, i: int, harmonics: Harmonics, position: Vector, spare: Array, out: Array) -> None:
    """out = χ(position) C."""
    clear(spare)
    add_values(trial, i, harmonics, position, splat(1.0, position), spare)
    to_orbitals(trial.antisymmetric, i, spare, out)


@inlined
def _combined_derivatives(
    trial: Any, i: int, harmonics: Harmonics, position: Vector, spare: Array, out: Array
) -> None:
    """out = (χ, ∇χ, ∇²χ) C."""
    values_and_derivatives(trial, i, harmonics, position, spare)
    for part in range(5):
        to_orbitals(trial.antisymmetric, i, spare[part], out[part])


@chooser(orbitals_at)
def _choose_orbitals(trial: Any, i: Any, *arguments: Any) -> Any:
    if (kind := _type_of(trial, "splines")) == types.none:
        return lambda trial, i, *arguments: _combined(trial, i, *arguments)
    add = _kernel_of(kind[0], "add_values")

    def from_splines(trial: Any, i: int, *arguments: Any) -> None:
        harmonics, position, _, out = arguments
        clear(out)
        add(trial.splines[spin_of(trial.antisymmetric, i)], harmonics, position, splat(1.0, position), out)

    return from_splines


@chooser(orbital_derivatives)
def _choose_derivatives(trial: Any, i: Any, *arguments: Any) -> Any:
    if (kind := _type_of(trial, "splines")) == types.none:
        return lambda trial, i, *arguments: _combined_derivatives(trial, i, *arguments)
    fill = _kernel_of(kind[0], "values_and_derivatives")
    return lambda trial, i, *arguments: fill(
        trial.splines[spin_of(trial.antisymmetric, i)], arguments[0], arguments[1], arguments[3]
    )
