"""Tables of orbitals and Jastrow features at each electron, and at the points that it may hop to.

A row depends on one electron's position alone. So after a move the basis is evaluated for that electron only,
and all ratios Ψ(x′)/Ψ(x), drifts and kinetic energies follow as inner products.

Ψ = e^J Φ. Φ is made of orbitals φ. Electron i at r has the part J_i(r) = U_i(r) + w_i·f(r) of J: radial
terms, and the features f in the others' field. A hop to its point k, at r_ik, has the amplitude
t_ik = −⟨x′|H|x⟩ and the rate Γ_ik. Equation numbers are those of Nakano et al., JCP 152, 204121 (2020).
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
    Vector,
    dot,
    exp,
    maximum,
    row,
    splat,
    sqrt,
    vector,
    where,
    zeros,
)
from qmcforce.kernels.matrices import inner, reciprocal
from qmcforce.realspace.hamiltonian.nonlocal_part import angular_weight
from qmcforce.realspace.hamiltonian.pseudopotential import Spheres
from qmcforce.realspace.hamiltonian.quadrature import rotate
from qmcforce.wavefunctions.antisymmetric.core import ratio_with, replace
from qmcforce.wavefunctions.functions import orbital_derivatives, orbitals_at
from qmcforce.wavefunctions.jastrow.collective import accept_features, fill_field
from qmcforce.wavefunctions.jastrow.features import feature_derivatives, feature_values
from qmcforce.wavefunctions.jastrow.radial import pair_term, radial_at, radial_derivatives
from qmcforce.wavefunctions.trial import Trial, Walkers, number_kind

_MOST_LATTICE_POINTS = 12


class Neighbours(NamedTuple):
    """An electron's points are those of the lattice, if any, and then those of the pseudopotentials."""

    own_orbitals: Array  # (electrons + 1, 5, orbitals) value, gradient and Laplacian; the last is a spare
    own_features: Array  # (electrons + 1, 5, features)
    functions: Array  # (5, functions) scratch
    counts: np.ndarray  # (electrons,) points in use
    lattice_counts: np.ndarray  # (electrons,)
    points: Array  # (electrons, points)
    amplitudes: Array  # (electrons, points) −⟨x′|H|x⟩
    orbitals: Array  # (electrons, points, orbitals)
    features: Array  # (electrons, points, features)
    radial: Array  # (electrons, points) `radial_at`
    # The rest is filled by `weigh`.
    rates: Array  # (electrons, points) of the hops that keep the sign
    total_rates: Array  # (electrons,)
    regularisers: Array  # (electrons,) the kinetic energy, less that of the lattice's hops within the nodes


def make_neighbours(trial: Trial, walkers: Walkers, spheres: Spheres) -> Neighbours:
    """There is room for every sphere, but memory is touched only for those in use."""
    kind, (n, n_features) = number_kind(trial), walkers.collective.values.shape
    _, n_functions, n_orbitals = trial.antisymmetric.by_function.shape
    shape = n, _MOST_LATTICE_POINTS + spheres.jastrow_ratios[0].size
    return Neighbours(
        own_orbitals=zeros(kind, n + 1, 5, n_orbitals),
        own_features=zeros("real", n + 1, 5, n_features),
        functions=zeros(kind, 5, n_functions),
        counts=np.zeros(n, int),
        lattice_counts=np.zeros(n, int),
        points=zeros("vector", *shape),
        amplitudes=zeros("real", *shape),
        orbitals=zeros(kind, *shape, n_orbitals),
        features=zeros("real", *shape, n_features),
        radial=zeros("real", *shape),
        rates=zeros("real", *shape),
        total_rates=zeros("real", n),
        regularisers=zeros("real", n),
    )


@kernel
def describe(trial: Trial, walkers: Walkers, table: Neighbours, i: int, position: Vector, place: int) -> None:
    """own rows = (φ, ∇φ, ∇²φ) and (f, ∇f, ∇²f) at `place`, as if electron i were at `position`."""
    orbital_derivatives(
        trial, i, walkers.scratch.harmonics, position, table.functions, table.own_orbitals[place]
    )
    feature_derivatives(trial.jastrow.features, walkers.scratch, position, table.own_features[place])


@inlined
def own_terms(
    trial: Trial, walkers: Walkers, table: Neighbours, i: int, position: Vector, place: int
) -> tuple[Number, Real, Vector, Real]:
    """Φ′/Φ, J_i, the drift v = ∇ln|Ψ| and T = Re −½∇²Ψ/Ψ, if electron i were at `position`.

    With g = Re ∇Φ/Φ:  v = g + ∇J  and  −2T = Re ∇²Φ/Φ + ∇²J + ∇J·(∇J + 2g).
    It needs `describe` and `fill_field` first.
    """
    part, state, rows = trial.antisymmetric, walkers.antisymmetric, table.own_orbitals[place]
    ratio = ratio_with(part, state, i, rows[0])
    scale = reciprocal(ratio)
    drift = vector(
        (ratio_with(part, state, i, rows[1]) * scale).real,
        (ratio_with(part, state, i, rows[2]) * scale).real,
        (ratio_with(part, state, i, rows[3]) * scale).real,
    )
    laplacian, exponent = (ratio_with(part, state, i, rows[4]) * scale).real, splat(0.0, position)
    if trial.jastrow.present:
        field, own = walkers.collective.fields[i], table.own_features[place]
        n = len(field)
        exponent, slope, curvature = radial_derivatives(trial.jastrow.radial, walkers.particles, i, position)
        exponent += inner(field, own[0], n)
        slope += vector(inner(field, own[1], n), inner(field, own[2], n), inner(field, own[3], n))
        laplacian += curvature + inner(field, own[4], n) + dot(slope, slope + 2.0 * drift)
        drift += slope
    return ratio, exponent, drift, -0.5 * laplacian


@inlined
def add_point(table: Neighbours, i: int, position: Vector, amplitude: Real) -> None:
    """(r_ik, t_ik) = (position, amplitude), for the next free k."""
    table.points[i, table.counts[i]], table.amplitudes[i, table.counts[i]] = position, amplitude
    table.counts[i] += 1


@kernel
def complete_points(
    trial: Trial, walkers: Walkers, table: Neighbours, spheres: Spheres, rule: np.ndarray, turn: Array, i: int
) -> None:
    """Add the pseudopotentials' points to the lattice's, and evaluate φ, f and U_i at all.

    A sphere round the nucleus R has r_ik = R + |r_i − R| n_q, for each direction n_q of the turned rule,
    with t_ik = −`angular_weight`.
    """
    table.counts[i] = table.lattice_counts[i]
    for slot in range(spheres.counts[i]):
        d = spheres.displacements[i, slot]
        r = sqrt(dot(d, d))
        for q in range(len(rule)):
            direction = rotate(turn, row(rule, q))
            weight = angular_weight(spheres, i, slot, dot(direction, d) / r)[0]
            add_point(table, i, walkers.particles[i] - d + r * direction, -weight)
    for k in range(table.counts[i]):
        position = table.points[i, k]
        orbitals_at(trial, i, walkers.scratch.harmonics, position, table.functions[0], table.orbitals[i, k])
        if trial.jastrow.present:
            feature_values(trial.jastrow.features, walkers.scratch, position, table.features[i, k])
            table.radial[i, k] = radial_at(trial.jastrow.radial, walkers.particles, i, position)


@kernel
def weigh(trial: Trial, walkers: Walkers, table: Neighbours, determinant_locality: bool) -> Real:
    """Fill in the rates Γ_ik = max(0, h_ik), with h_ik = t_ik Re Ψ(x′)/Ψ(x) (Eqs. 17 and 21, γ = 0).

    Returns Σ_i (T_i − Σ_spheres h_ik), the kinetic and non-local parts of the local energy. With determinant
    locality, a negative h_ik has Φ in place of Ψ. The regulariser is T_i − Σ_lattice (t_ik − Γ_ik): what
    Eq. 8 and the lattice's sign flips add to the electron's potential.
    """
    energy = 0.0
    for i in range(len(table.counts)):
        fill_field(trial.jastrow.couplings, walkers.collective, i)
        field = walkers.collective.fields[i]
        _, exponent, _, kinetic = own_terms(trial, walkers, table, i, walkers.particles[i], i)
        total_rate = lattice_kinetic = splat(0.0, field)
        for k in range(table.counts[i]):
            on_lattice, amplitude = k < table.lattice_counts[i], table.amplitudes[i, k]
            term = (
                amplitude
                * ratio_with(trial.antisymmetric, walkers.antisymmetric, i, table.orbitals[i, k]).real
            )
            if trial.jastrow.present:
                factor = exp(table.radial[i, k] + inner(field, table.features[i, k], len(field)) - exponent)
                term *= where(term > 0.0, factor, 1.0) if determinant_locality else factor
            table.rates[i, k] = maximum(0.0, term)
            total_rate += table.rates[i, k]
            if on_lattice:
                lattice_kinetic += amplitude - table.rates[i, k]
            else:
                energy -= term
        energy += kinetic
        table.total_rates[i], table.regularisers[i] = total_rate, kinetic - lattice_kinetic
    return energy


@inlined
def choose_hop(table: Neighbours, i: int, position: Vector, mark: Real) -> tuple[Vector, Mask]:
    """r = r_ik for the first k with Γ_i0 + … + Γ_ik > mark, which must be positive, and whether there is one.

    If there is none, the electron stays.
    """
    for k in range(table.counts[i]):
        position = where((mark > 0.0) & (mark < table.rates[i, k]), table.points[i, k], position)
        mark -= table.rates[i, k]
    return position, mark < 0.0


@inlined
def settle(trial: Trial, walkers: Walkers, table: Neighbours, i: int, position: Vector, moved: Mask) -> None:
    """r_i ← position in the lanes that moved, for both Φ and J, once the own rows describe it there."""
    replace(trial.antisymmetric, walkers.antisymmetric, i, table.own_orbitals[i, 0], moved)
    accept_features(trial.jastrow.couplings, walkers.collective, i, table.own_features[i, 0], moved)
    walkers.particles[i] = where(moved, position, walkers.particles[i])


@kernel
def hop(trial: Trial, walkers: Walkers, table: Neighbours, i: int, position: Vector, moved: Mask) -> None:
    """r_i ← position, as `choose_hop` chose. All tables stay valid but the points of electron i.

    For that, each other electron j has U_j(r_jk) += u(|r_jk − position|) − u(|r_jk − old r_i|).
    """
    radial, origin = trial.jastrow.radial, walkers.particles[i]
    for other in range(len(table.counts) if trial.jastrow.present else 0):
        for k in range(table.counts[other] if other != i else 0):
            point = table.points[other, k]
            table.radial[other, k] += pair_term(radial, other, i, point - position) - pair_term(
                radial, other, i, point - origin
            )
    describe(trial, walkers, table, i, position, i)
    settle(trial, walkers, table, i, position, moved)
