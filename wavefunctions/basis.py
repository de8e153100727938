"""Gaussian and Slater-type functions χ = S_lm(d) g(d²), summed over periodic images, and their adjoints.

An image of the nucleus R, shifted by L, has d = r − R − L and the phase exp(ik·L).
With u = d² and primes for d/du:  ∇χ = g ∇S + 2 g′ S d  and  ∇²χ = S (4u g″ + (4l + 6) g′).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.core import types

from qmcforce.kernels.compiling import chooser, inlined, kernel
from qmcforce.kernels.lanes import (
    Array,
    Number,
    Real,
    Vector,
    clear,
    dot,
    exp,
    lane_minimum,
    row,
    sqrt,
    unit_phase,
)
from qmcforce.wavefunctions.adjoint import Adjoint, add_strain
from qmcforce.wavefunctions.harmonics import Harmonics, fill_curvatures, fill_harmonics
from qmcforce.wavefunctions.lattice import Lattice, fold, image

# In a molecule, a Gaussian is skipped when it is below exp(−25) in every lane.
_NEGLIGIBLE_EXPONENT = 25.0

ATOM = np.dtype([("first_function", int), ("first_image", int), ("last_image", int)])
IMAGE = np.dtype([("first_shell", int), ("last_shell", int), ("max_l", int)])
# "kind" is twice the power, and one more for Slater type: one test then tells plain Gaussians from the rest.
SHELL = np.dtype(
    [("l", int), ("kind", int), ("offset", int), ("first_primitive", int), ("last_primitive", int)]
)


class Basis(NamedTuple):
    """Atoms of one species share a run of images. Each image lists the shells and primitives that reach."""

    lattice: Lattice
    centres: np.ndarray  # (atoms, 3) wrapped into the cell, where they keep their digits
    atoms: np.ndarray  # ATOM records
    images: np.ndarray  # IMAGE records
    image_indices: np.ndarray  # (most images of any atom, 3)
    unit: float | complex  # 1, whose type makes the whole basis real or complex
    turns_per_bohr: np.ndarray  # (1, 3) k/2π
    home_turns: np.ndarray  # (atoms,) k·L/2π, for the L that has taken each atom to its centre
    shells: np.ndarray  # SHELL records: g = x^power Σ c exp(−αx), with x = u, or √u if of Slater type
    primitives: np.ndarray  # (primitives, 2) α and c, the most diffuse of each shell first


def bloch_phase(basis: Basis, atom: int, shift: Vector) -> Number:
    """exp(ik·L) for the image at `shift` from the atom's centre. It costs nothing in a real basis."""
    raise NotImplementedError("compiled code only")


@chooser(bloch_phase)
def _choose_bloch_phase(basis: Any, atom: Any, shift: Any) -> Any:
    if isinstance(basis[basis.fields.index("unit")], types.Complex):
        return lambda basis, atom, shift: unit_phase(
            basis.home_turns[atom] + dot(shift, row(basis.turns_per_bohr, 0))
        )
    return lambda basis, atom, shift: 1.0


@inlined
def largest_exponent(basis: Basis, direct: Vector) -> float:
    """α_max = 25 / the least u of the lanes. Tighter primitives are not worth evaluating.

    It is infinite in a cell, whose tables have seen to that already.
    """
    return np.inf if basis.lattice.periodic else _NEGLIGIBLE_EXPONENT / lane_minimum(dot(direct, direct))


@inlined
def _exponentials(
    primitives: np.ndarray, shell: Any, x: Real, largest: float
) -> tuple[Real, Real, Real, Real]:
    """dⁿ/dxⁿ Σ c exp(−αx) = Σ (−α)ⁿ c exp(−αx) for n from 0 to 3, over the α up to `largest`."""
    g0 = g1 = g2 = g3 = 0.0
    for p in range(shell.first_primitive, shell.last_primitive):
        alpha = primitives[p, 0]
        if alpha > largest:
            break
        term = primitives[p, 1] * exp(-alpha * x)
        g0 += term
        g1 -= alpha * term
        g2 += alpha * alpha * term
        g3 -= alpha * alpha * alpha * term
    return g0, g1, g2, g3


@inlined
def radial_factor(
    primitives: np.ndarray, shell: Any, u: Real, largest: float
) -> tuple[Real, Real, Real, Real]:
    """g = x^power Σ c exp(−αx) and three derivatives by u, with x = u, or √u if of Slater type.

    The compiler drops those that the caller ignores.
    """
    if shell.kind == 0:
        return _exponentials(primitives, shell, u, largest)
    power, slater = shell.kind >> 1, shell.kind & 1
    x = sqrt(u) if slater else u
    g0, g1, g2, g3 = _exponentials(primitives, shell, x, np.inf if slater else largest)
    for _ in range(power):
        g0, g1, g2, g3 = x * g0, g0 + x * g1, 2.0 * g1 + x * g2, 3.0 * g2 + x * g3
    if slater:
        # So far the derivatives are by x, and d/du = d/dx / 2x.
        q = 0.5 / x
        g1 *= q
        g2 = (g2 - 2.0 * g1) * (q * q)
        g3 = (g3 * q - 6.0 * g2) * (q * q)
    return g0, g1, g2, g3


@kernel
def add_values(basis: Basis, harmonics: Harmonics, position: Vector, weight: Real, out: Array) -> None:
    """out += weight · χ(position)."""
    for atom in range(len(basis.atoms)):
        home = basis.atoms[atom]
        direct = position - row(basis.centres, atom)
        folded, largest = fold(basis.lattice, basis.image_indices, direct), largest_exponent(basis, direct)
        for k in range(home.last_image - home.first_image):
            d, reaching = image(folded, basis.image_indices, k), basis.images[home.first_image + k]
            u = dot(d, d)
            factor = weight * bloch_phase(basis, atom, direct - d)
            fill_harmonics(harmonics, reaching.max_l, d)
            for index in range(reaching.first_shell, reaching.last_shell):
                shell = basis.shells[index]
                g = factor * radial_factor(basis.primitives, shell, u, largest)[0]
                first = home.first_function + shell.offset
                if shell.l == 0:
                    out[first] += g
                    continue
                for m in range(2 * shell.l + 1):
                    out[first + m] += g * harmonics.values[shell.l * shell.l + m]


@kernel
def values_and_kinetic(
    basis: Basis, harmonics: Harmonics, position: Vector, drift: Vector, values: Array, kinetic: Array
) -> None:
    """values = χ and kinetic = −½∇²χ − drift·∇χ."""
    clear(values)
    clear(kinetic)
    for atom in range(len(basis.atoms)):
        home = basis.atoms[atom]
        direct = position - row(basis.centres, atom)
        folded, largest = fold(basis.lattice, basis.image_indices, direct), largest_exponent(basis, direct)
        for k in range(home.last_image - home.first_image):
            d, reaching = image(folded, basis.image_indices, k), basis.images[home.first_image + k]
            u = dot(d, d)
            along = dot(drift, d)
            phase = bloch_phase(basis, atom, direct - d)
            fill_harmonics(harmonics, reaching.max_l, d)
            for index in range(reaching.first_shell, reaching.last_shell):
                shell = basis.shells[index]
                g0, g1, g2, _ = radial_factor(basis.primitives, shell, u, largest)
                g = phase * g0
                radial_part = phase * (-2.0 * u * g2 - (2 * shell.l + 3 + 2.0 * along) * g1)
                first = home.first_function + shell.offset
                if shell.l == 0:
                    values[first] += g
                    kinetic[first] += radial_part
                    continue
                for m in range(2 * shell.l + 1):
                    lm = shell.l * shell.l + m
                    values[first + m] += g * harmonics.values[lm]
                    kinetic[first + m] += radial_part * harmonics.values[lm]
                    kinetic[first + m] -= g * dot(drift, harmonics.gradients[lm])


@kernel
def values_and_derivatives(basis: Basis, harmonics: Harmonics, position: Vector, out: Array) -> None:
    """out = (χ, ∂χ/∂x, ∂χ/∂y, ∂χ/∂z, ∇²χ), a row for each."""
    clear(out)
    for atom in range(len(basis.atoms)):
        home = basis.atoms[atom]
        direct = position - row(basis.centres, atom)
        folded, largest = fold(basis.lattice, basis.image_indices, direct), largest_exponent(basis, direct)
        for k in range(home.last_image - home.first_image):
            d, reaching = image(folded, basis.image_indices, k), basis.images[home.first_image + k]
            u = dot(d, d)
            phase = bloch_phase(basis, atom, direct - d)
            fill_harmonics(harmonics, reaching.max_l, d)
            for index in range(reaching.first_shell, reaching.last_shell):
                shell = basis.shells[index]
                g0, g1, g2, _ = radial_factor(basis.primitives, shell, u, largest)
                radial_gradient, radial_laplacian = 2.0 * g1 * d, 4.0 * u * g2 + (4 * shell.l + 6) * g1
                for m in range(2 * shell.l + 1):
                    lm, function = shell.l * shell.l + m, home.first_function + shell.offset + m
                    gradient = g0 * harmonics.gradients[lm] + harmonics.values[lm] * radial_gradient
                    out[0, function] += phase * (g0 * harmonics.values[lm])
                    out[1, function] += phase * gradient.x
                    out[2, function] += phase * gradient.y
                    out[3, function] += phase * gradient.z
                    out[4, function] += phase * (radial_laplacian * harmonics.values[lm])


@kernel
def values_and_slopes(
    basis: Basis, harmonics: Harmonics, position: Vector, offset: Vector, out: Array
) -> None:
    """out[function] = (χ, ∇χ, ∂χ/∂η), with ∂χ/∂η_ab = Σ_L (d − offset)_a ∂_bχ laid out as in `add_strain`."""
    clear(out)
    for atom in range(len(basis.atoms)):
        home = basis.atoms[atom]
        direct = position - row(basis.centres, atom)
        folded, largest = fold(basis.lattice, basis.image_indices, direct), largest_exponent(basis, direct)
        for k in range(home.last_image - home.first_image):
            d, reaching = image(folded, basis.image_indices, k), basis.images[home.first_image + k]
            u, arm = dot(d, d), d - offset
            phase = bloch_phase(basis, atom, direct - d)
            fill_harmonics(harmonics, reaching.max_l, d)
            for index in range(reaching.first_shell, reaching.last_shell):
                shell = basis.shells[index]
                g0, g1, _, _ = radial_factor(basis.primitives, shell, u, largest)
                for m in range(2 * shell.l + 1):
                    lm, function = shell.l * shell.l + m, home.first_function + shell.offset + m
                    g = g0 * harmonics.gradients[lm] + (2.0 * g1 * harmonics.values[lm]) * d
                    out[function, 0] += phase * (g0 * harmonics.values[lm])
                    out[function, 1] += phase * g.x
                    out[function, 2] += phase * g.y
                    out[function, 3] += phase * g.z
                    out[function, 4] += phase * (arm.x * g.x)
                    out[function, 5] += phase * (arm.y * g.y)
                    out[function, 6] += phase * (arm.z * g.z)
                    out[function, 7] += phase * (arm.y * g.z + arm.z * g.y)
                    out[function, 8] += phase * (arm.x * g.z + arm.z * g.x)
                    out[function, 9] += phase * (arm.x * g.y + arm.y * g.x)


@inlined
def _combine(harmonics: Harmonics, l: int, weights: Array, first: int, phase: Number) -> tuple[Real, Vector]:
    """P = Σ_m Re(weight_m phase) S_lm, and ∇P."""
    value = gradient = 0.0
    for m in range(2 * l + 1):
        weight = (weights[first + m] * phase).real
        value += weight * harmonics.values[l * l + m]
        gradient += weight * harmonics.gradients[l * l + m]
    return value, gradient


@kernel
def contract(
    basis: Basis, harmonics: Harmonics, position: Vector, weights: Array, seed: Real, adjoint: Adjoint
) -> tuple[Real, Vector, Real]:
    """F = Re Σ weights χ, ∇F and ∇²F. Also adjoint += seed ∂F, by the nuclei and the strain."""
    value = gradient = laplacian = 0.0
    for atom in range(len(basis.atoms)):
        home = basis.atoms[atom]
        direct = position - row(basis.centres, atom)
        folded, largest = fold(basis.lattice, basis.image_indices, direct), largest_exponent(basis, direct)
        atom_gradient = 0.0
        for k in range(home.last_image - home.first_image):
            d, reaching = image(folded, basis.image_indices, k), basis.images[home.first_image + k]
            u = dot(d, d)
            phase = bloch_phase(basis, atom, direct - d)
            fill_harmonics(harmonics, reaching.max_l, d)
            radial = angular = 0.0
            for index in range(reaching.first_shell, reaching.last_shell):
                shell = basis.shells[index]
                g0, g1, g2, _ = radial_factor(basis.primitives, shell, u, largest)
                first = home.first_function + shell.offset
                if shell.l == 0:
                    p = (weights[first] * phase).real
                else:
                    p, slope = _combine(harmonics, shell.l, weights, first, phase)
                    angular += g0 * slope
                value += p * g0
                radial += p * g1
                laplacian += p * (4.0 * u * g2 + (4 * shell.l + 6) * g1)
            image_gradient = angular + 2.0 * radial * d
            atom_gradient += image_gradient
            if basis.lattice.periodic:
                add_strain(adjoint, d, seed * image_gradient)
        adjoint.nuclei[atom] -= seed * atom_gradient
        gradient += atom_gradient
    return value, gradient, laplacian


@inlined
def value_and_gradient(
    basis: Basis, harmonics: Harmonics, position: Vector, weights: Array, seed: Real, adjoint: Adjoint
) -> tuple[Real, Vector]:
    """(F, ∇F) = those of `contract`."""
    value, gradient, _ = contract(basis, harmonics, position, weights, seed, adjoint)
    return value, gradient


@kernel
def kinetic_adjoint(
    basis: Basis,
    harmonics: Harmonics,
    position: Vector,
    drift: Vector,
    values_bar: Array,
    kinetic_bar: Array,
    energy: Adjoint,
    log: Adjoint | None,
) -> tuple[Vector, Vector]:
    """The adjoint of `values_and_kinetic` at fixed drift.

    energy += ∂ Re Σ (values_bar χ + kinetic_bar (−½∇²χ − drift·∇χ)). Ψ is linear in this electron's values
    with the same coefficients, so log += ∂ Re Σ kinetic_bar χ. The electron's shares are returned, not added.
    """
    energy_total = log_total = 0.0
    for atom in range(len(basis.atoms)):
        home = basis.atoms[atom]
        direct = position - row(basis.centres, atom)
        folded, largest = fold(basis.lattice, basis.image_indices, direct), largest_exponent(basis, direct)
        energy_share = log_share = 0.0
        for k in range(home.last_image - home.first_image):
            d, reaching = image(folded, basis.image_indices, k), basis.images[home.first_image + k]
            u = dot(d, d)
            along = dot(drift, d)
            phase = bloch_phase(basis, atom, direct - d)
            fill_harmonics(harmonics, reaching.max_l, d)
            fill_curvatures(harmonics, reaching.max_l, drift)
            energy_radial = energy_angular = log_radial = log_angular = 0.0
            for index in range(reaching.first_shell, reaching.last_shell):
                shell = basis.shells[index]
                l = shell.l
                g0, g1, g2, g3 = radial_factor(basis.primitives, shell, u, largest)
                first = home.first_function + shell.offset
                if l == 0:
                    a = (values_bar[first] * phase).real
                    b = (kinetic_bar[first] * phase).real
                else:
                    a, a_slope = _combine(harmonics, l, values_bar, first, phase)
                    b, b_slope = _combine(harmonics, l, kinetic_bar, first, phase)
                    log_angular += g0 * b_slope
                    energy_radial -= g1 * dot(drift, b_slope)
                    energy_angular += g0 * a_slope - (2.0 * u * g2 + (2 * l + 3 + 2.0 * along) * g1) * b_slope
                    for m in range(2 * l + 1 if l > 1 else 0):
                        weight = (kinetic_bar[first + m] * phase).real
                        energy_angular -= g0 * weight * harmonics.curvatures[l * l + m]
                log_radial += b * g1
                energy_radial += a * g1 - b * (2.0 * u * g3 + (2 * l + 5 + 2.0 * along) * g2)
            log_gradient = log_angular + 2.0 * log_radial * d
            energy_gradient = energy_angular + 2.0 * energy_radial * d - 2.0 * log_radial * drift
            log_share += log_gradient
            energy_share += energy_gradient
            if basis.lattice.periodic:
                add_strain(energy, d, energy_gradient)
                if log is not None:
                    add_strain(log, d, log_gradient)
        energy.nuclei[atom] -= energy_share
        energy_total += energy_share
        if log is not None:
            log.nuclei[atom] -= log_share
        log_total += log_share
    return energy_total, log_total
