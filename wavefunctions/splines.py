"""Orbitals as cubic B-splines on a mesh over the cell (Alfè and Gillan, PRB 70, 161101, 2004).

φ(r + L) = exp(ik·L) φ(r), and within the cell φ = Σ_abc c_abc B_a(x) B_b(y) B_c(z), where x, y and z count
mesh points along the cell's vectors. Each walker reads its own 64 of the c. So these kernels take the walkers
in turn, with the lanes over the orbitals. ∂_n is the derivative of the orders (p, q, r) in row n of `ORDERS`.

They mirror those of `basis`, with the orbitals as the functions. Nothing says how those change as the nuclei
move, so the adjoints take them to be dragged along: the share ω_I(r) of φ moves rigidly with nucleus I, and
the rest with the cell. ω_I = k_I/(Σk + floor), with k = x³ and x = max(0, 1/(d² + 1) − limit).
"""

from __future__ import annotations

import itertools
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
    lane_sum,
    maximum,
    minimum,
    rint,
    row,
    splat,
    unit_phase,
    vector,
)
from qmcforce.kernels.lanes.crossing import add_along, count_lanes, in_lane, take_along, with_lane
from qmcforce.wavefunctions.adjoint import Adjoint, add_from_nucleus, add_strain
from qmcforce.wavefunctions.harmonics import Harmonics
from qmcforce.wavefunctions.lattice import Lattice, wrap

ORDERS = np.array(sorted((own for own in itertools.product(range(4), repeat=3) if sum(own) < 4), key=sum))
_FIRST, _SECOND, _THIRD = 4, 10, 20  # the orders up to these derivatives
GRADIENT, DIAGONAL, OFF_DIAGONAL, LAPLACIAN_GRADIENT = range(4)


class Splines(NamedTuple):
    lattice: Lattice
    centres: np.ndarray  # (atoms, 3) as in a `Basis`
    unit: float | complex
    turns: np.ndarray  # (1, 3) k·a/2π for each cell vector a
    sizes: np.ndarray  # (1, 3) the mesh's points along each
    orders: np.ndarray
    to_cartesian: np.ndarray  # (4, orders, 3) what ∂_n adds to `GRADIENT` and the rest
    limit: float
    floor: float
    table: Array  # (sizes + 3 …, groups of orbitals) c, from one point before the cell to two after it


def _jump_phase(splines: Splines, jumps: Vector) -> Number:
    """exp(ik·L), for L in units of the cell's vectors."""
    raise NotImplementedError("compiled code only")


@chooser(_jump_phase)
def _choose_jump_phase(splines: Any, jumps: Any) -> Any:
    if isinstance(splines[splines.fields.index("unit")], types.Complex):
        return lambda splines, jumps: unit_phase(dot(jumps, row(splines.turns, 0)))
    return lambda splines, jumps: splat(1.0, jumps)


@inlined
def _corner(x: Real, size: Real) -> Real:
    """n = ⌊x⌋, kept within the mesh whatever x is."""
    return minimum(maximum(rint(x - 0.5), 0.0), size - 1.0)


@inlined
def _locate(splines: Splines, position: Vector) -> tuple[Vector, Vector, Number]:
    """r = L + (n + t) in mesh points, with t between 0 and 1. Returns n, t and exp(ik·L)."""
    duals, sizes = splines.lattice.duals, row(splines.sizes, 0)
    fractions = vector(
        dot(position, row(duals, 0)), dot(position, row(duals, 1)), dot(position, row(duals, 2))
    )
    jumps = rint(fractions - 0.5)
    x = (fractions - jumps) * sizes
    corner = vector(_corner(x.x, sizes.x), _corner(x.y, sizes.y), _corner(x.z, sizes.z))
    return corner, x - corner, _jump_phase(splines, jumps)


@inlined
def _of_walker(corner: Vector, t: Vector, k: int) -> tuple[tuple[int, int, int], tuple[float, float, float]]:
    """(n, t) = those of lane k."""
    return (
        (int(in_lane(corner.x, k)), int(in_lane(corner.y, k)), int(in_lane(corner.z, k))),
        (in_lane(t.x, k), in_lane(t.y, k), in_lane(t.z, k)),
    )


@inlined
def _weights(t: float, order: int) -> tuple[float, float, float, float]:
    """B_a = that derivative of the four splines which are not zero at t."""
    s = 1.0 - t
    if order == 0:
        return (
            s * s * s / 6.0,
            2.0 / 3.0 - t * t * (1.0 - 0.5 * t),
            2.0 / 3.0 - s * s * (1.0 - 0.5 * s),
            t * t * t / 6.0,
        )
    if order == 1:
        return -0.5 * s * s, t * (1.5 * t - 2.0), s * (2.0 - 1.5 * s), 0.5 * t * t
    if order == 2:
        return s, 3.0 * t - 2.0, 3.0 * s - 2.0, t
    return -1.0, 3.0, -3.0, 1.0


@inlined
def _partial(table: Array, place: Any, p: int, q: int, r: int, group: int) -> Number:
    """∂φ = Σ_abc c_abc B_a B_b B_c with these orders, for one walker and a group of orbitals."""
    (i, j, k), t = place
    x, y, z = _weights(t[0], p), _weights(t[1], q), _weights(t[2], r)
    first = second = third = fourth = 0.0
    for a in range(4):
        for b in range(4):
            weight, line = x[a] * y[b], table[i + a, j + b]
            first += weight * line[k, group]
            second += weight * line[k + 1, group]
            third += weight * line[k + 2, group]
            fourth += weight * line[k + 3, group]
    return z[0] * first + z[1] * second + z[2] * third + z[3] * fourth


@inlined
def _derivatives(splines: Splines, place: Any, group: int) -> tuple[Number, Number, Number, Number, Number]:
    """(φ, ∂φ/∂x, ∂φ/∂y, ∂φ/∂z, ∇²φ) = Σ_n ∂_nφ times its factors."""
    x = y = z = laplacian = 0.0
    for n in range(1, _SECOND):
        slope, curvature = splines.to_cartesian[GRADIENT, n], splines.to_cartesian[DIAGONAL, n]
        trace, orders = curvature[0] + curvature[1] + curvature[2], splines.orders[n]
        if n < _FIRST or trace != 0.0:
            own = _partial(splines.table, place, orders[0], orders[1], orders[2], group)
            x, y, z = x + slope[0] * own, y + slope[1] * own, z + slope[2] * own
            laplacian += trace * own
    return _partial(splines.table, place, 0, 0, 0, group), x, y, z, laplacian


@kernel
def add_values(splines: Splines, harmonics: Harmonics, position: Vector, weight: Real, out: Array) -> None:
    """out += weight · φ(position)."""
    (corner, t, phase), width = _locate(splines, position), count_lanes(position)
    for k in range(width):
        place, factor = _of_walker(corner, t, k), in_lane(weight * phase, k)
        for group in range(splines.table.shape[3]):
            add_along(out, group * width, k, factor * _partial(splines.table, place, 0, 0, 0, group))


@kernel
def values_and_derivatives(splines: Splines, harmonics: Harmonics, position: Vector, out: Array) -> None:
    """out = (φ, ∂φ/∂x, ∂φ/∂y, ∂φ/∂z, ∇²φ), a row for each."""
    (corner, t, phase), width = _locate(splines, position), count_lanes(position)
    clear(out)
    for k in range(width):
        for group in range(splines.table.shape[3]):
            found = _derivatives(splines, _of_walker(corner, t, k), group)
            for part in range(5):
                add_along(out[part], group * width, k, in_lane(phase, k) * found[part])


@kernel
def values_and_kinetic(
    splines: Splines, harmonics: Harmonics, position: Vector, drift: Vector, values: Array, kinetic: Array
) -> None:
    """values = φ and kinetic = −½∇²φ − drift·∇φ."""
    (corner, t, phase), width = _locate(splines, position), count_lanes(position)
    clear(values)
    clear(kinetic)
    for k in range(width):
        for group in range(splines.table.shape[3]):
            value, x, y, z, laplacian = _derivatives(splines, _of_walker(corner, t, k), group)
            along = in_lane(drift.x, k) * x + in_lane(drift.y, k) * y + in_lane(drift.z, k) * z
            add_along(values, group * width, k, in_lane(phase, k) * value)
            add_along(kinetic, group * width, k, -in_lane(phase, k) * (0.5 * laplacian + along))


@kernel
def _contracted(splines: Splines, position: Vector, weights: Array, n: int) -> Real:
    """F_n = Re Σ weights ∂_nφ."""
    (corner, t, phase), width = _locate(splines, position), count_lanes(position)
    result, orders = splat(0.0, position), splines.orders[n]
    for k in range(width):
        total = 0.0
        for group in range(splines.table.shape[3]):
            own = _partial(splines.table, _of_walker(corner, t, k), orders[0], orders[1], orders[2], group)
            total += own * take_along(weights, group * width, k)
        result = with_lane(result, k, lane_sum((in_lane(phase, k) * total).real))
    return result


@kernel
def _cartesian(
    splines: Splines, position: Vector, weights: Array, first: int, last: int, kind: int
) -> Vector:
    """v = Σ_n F_n times its factors of that kind, over these orders."""
    total = 0.0 * position
    for n in range(first, last):
        factors = splines.to_cartesian[kind, n]
        if factors[0] != 0.0 or factors[1] != 0.0 or factors[2] != 0.0:
            total += _contracted(splines, position, weights, n) * row(splines.to_cartesian[kind], n)
    return total


@inlined
def _pull(splines: Splines, position: Vector, atom: int) -> tuple[Vector, Real, Vector, Real]:
    """(d, k, ∇k, ∇²k) = those of one nucleus."""
    d = wrap(splines.lattice, position - row(splines.centres, atom))
    q = 1.0 / (dot(d, d) + 1.0)
    x = maximum(0.0, q - splines.limit)
    slope = -3.0 * x * x * q * q
    return d, x * x * x, 2.0 * slope * d, 24.0 * dot(d, d) * x * (q + x) * q * q * q + 6.0 * slope


@inlined
def _total_pull(splines: Splines, position: Vector) -> tuple[Real, Vector, Real]:
    """K = Σk + floor, ∇K and ∇²K."""
    total, gradient, laplacian = splat(splines.floor, position), 0.0 * position, splat(0.0, position)
    for atom in range(len(splines.centres)):
        _, own, own_gradient, own_laplacian = _pull(splines, position, atom)
        total, gradient, laplacian = total + own, gradient + own_gradient, laplacian + own_laplacian
    return total, gradient, laplacian


@inlined
def _share_out(rest: Vector, adjoint: Adjoint) -> None:
    """∂F/∂R −= rest/N for all N nuclei, so that a common shift changes nothing."""
    for atom in range(len(adjoint.nuclei)):
        adjoint.nuclei[atom] -= rest * (1.0 / len(adjoint.nuclei))


@kernel
def _drag(splines: Splines, position: Vector, gradient: Vector, adjoint: Adjoint) -> None:
    """adjoint += ∂F, for a sum F of the orbitals' values with this gradient."""
    per_total, rest = 1.0 / _total_pull(splines, position)[0], gradient
    for atom in range(len(splines.centres)):
        d, own, _, _ = _pull(splines, position, atom)
        add_from_nucleus(adjoint, atom, d, own * per_total * gradient)
        rest -= own * per_total * gradient
    _share_out(rest, adjoint)


@inlined
def value_and_gradient(
    splines: Splines, harmonics: Harmonics, position: Vector, weights: Array, seed: Real, adjoint: Adjoint
) -> tuple[Real, Vector]:
    """F = Re Σ weights φ, and ∇F. Also adjoint += seed ∂F."""
    gradient = _cartesian(splines, position, weights, 1, _FIRST, GRADIENT)
    _drag(splines, position, seed * gradient, adjoint)
    return _contracted(splines, position, weights, 0), gradient


@inlined
def _times(diagonal: Vector, off: Vector, v: Vector) -> Vector:
    """w = H v, for a symmetric H whose other elements are (yz, xz, xy)."""
    return diagonal * v + vector(
        off.z * v.y + off.y * v.z, off.z * v.x + off.x * v.z, off.y * v.x + off.x * v.y
    )


@kernel
def kinetic_adjoint(
    splines: Splines,
    harmonics: Harmonics,
    position: Vector,
    drift: Vector,
    values_bar: Array,
    kinetic_bar: Array,
    energy: Adjoint,
    log: Adjoint,
) -> tuple[Vector, Vector]:
    """As `basis.kinetic_adjoint`. With F = Re Σ kinetic_bar φ and the electron's share g, nucleus I takes

    g_I = ω_I g − ∇ω_I·∇∇F − (½∇²ω_I + drift·∇ω_I) ∇F. What is not dragged strains the derivatives in Y.
    """
    slope = _cartesian(splines, position, kinetic_bar, 1, _FIRST, GRADIENT)
    diagonal = _cartesian(splines, position, kinetic_bar, _FIRST, _SECOND, DIAGONAL)
    off = _cartesian(splines, position, kinetic_bar, _FIRST, _SECOND, OFF_DIAGONAL)
    share = _cartesian(splines, position, values_bar, 1, _FIRST, GRADIENT) - _times(diagonal, off, drift)
    share -= 0.5 * _cartesian(splines, position, kinetic_bar, _SECOND, _THIRD, LAPLACIAN_GRADIENT)
    total, total_gradient, total_laplacian = _total_pull(splines, position)
    per_total, rest = 1.0 / total, share
    for atom in range(len(splines.centres)):
        d, own, own_gradient, own_laplacian = _pull(splines, position, atom)
        fraction = own * per_total
        gradient = (own_gradient - fraction * total_gradient) * per_total
        laplacian = (
            own_laplacian - fraction * total_laplacian - 2.0 * dot(gradient, total_gradient)
        ) * per_total
        taken = (
            fraction * share
            - _times(diagonal, off, gradient)
            - (0.5 * laplacian + dot(drift, gradient)) * slope
        )
        add_from_nucleus(energy, atom, d, taken)
        rest -= taken
    _share_out(rest, energy)
    loose = splines.floor * per_total
    energy.strain[0] += loose * diagonal
    energy.strain[1] += 2.0 * loose * off
    add_strain(energy, loose * (drift - per_total * total_gradient), slope)
    _drag(splines, position, slope, log)
    return share, slope
