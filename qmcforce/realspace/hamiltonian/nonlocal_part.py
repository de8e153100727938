"""The non-local pseudopotential as a one-body operator on the basis, and its adjoint.

Y_i gains Σ_q w_q exp(ΔJ_q) χ(r_q), with the points r_q on a sphere through the electron and
w_q = Σ_l (2l + 1) v_l(r) P_l(cos θ_q) / n_points. ΔJ_q = J_i(r_q) − J_i(r_i), where J_i(r) is the part of J
that involves electron i, if it were at r. Φ_q is Φ with that electron at r_q.
"""

from __future__ import annotations

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Real, Vector, clear, dot, exp, row, splat, sqrt, where
from qmcforce.realspace.hamiltonian.pseudopotential import Pseudopotential, Spheres
from qmcforce.realspace.hamiltonian.quadrature import rotate
from qmcforce.realspace.hamiltonian.tilt import Tilt, hop_factor
from qmcforce.wavefunctions.adjoint import Adjoint, add_strain
from qmcforce.wavefunctions.antisymmetric.core import ratio_with, to_orbitals
from qmcforce.wavefunctions.functions import add_values, value_and_gradient
from qmcforce.wavefunctions.jastrow.collective import (
    CollectiveAdjoint,
    collective_at_adjoint,
    collective_change,
)
from qmcforce.wavefunctions.jastrow.radial import radial_at, radial_at_adjoint
from qmcforce.wavefunctions.trial import Trial, Walkers


@inlined
def angular_weight(spheres: Spheres, i: int, slot: int, cosine: Real) -> tuple[Real, Real, Real]:
    """w_q = Σ_l (2l + 1) v_l(r) P_l(cos θ) / n_points, and its derivatives by r and by cos θ."""
    weight = by_radius = by_cosine = 0.0
    previous, legendre, derivative = 0.0, 1.0, 0.0
    for l in range(spheres.strengths.shape[2]):
        factor = (2 * l + 1) / spheres.jastrow_ratios.shape[2]
        weight += factor * spheres.strengths[i, slot, l] * legendre
        by_radius += factor * spheres.slopes[i, slot, l] * legendre
        by_cosine += factor * spheres.strengths[i, slot, l] * derivative
        derivative = (l + 1) * legendre + cosine * derivative
        previous, legendre = legendre, ((2 * l + 1) * cosine * legendre - l * previous) * (1.0 / (l + 1))
    return weight, by_radius, by_cosine


@kernel
def _ratio_at(trial: Trial, walkers: Walkers, i: int, position: Vector, scratch: Array) -> Real:
    """Re Φ_q/Φ = Re B_i·χ(r_q) with B = ∂lnΦ/∂X, right after `refresh`."""
    state = walkers.antisymmetric
    clear(scratch)
    add_values(trial, i, walkers.scratch.harmonics, position, splat(1.0, position), scratch)
    to_orbitals(trial.antisymmetric, i, scratch, state.proposed)
    return ratio_with(trial.antisymmetric, state, i, state.proposed).real


@inlined
def add_nonlocal(
    trial: Trial,
    walkers: Walkers,
    spheres: Spheres,
    potential: Pseudopotential,
    tilt: Tilt,
    rotation: Array,
    i: int,
    operated: Array,
    scratch: Array,
) -> None:
    """Y_i += Σ_q w_q exp(ΔJ_q) χ(r_q), over each of the electron's spheres. `spheres` keeps exp(ΔJ_q).

    With determinant locality, ΔJ_q = 0 where w_q Re Φ_q/Φ ≥ 0, which is where a projection cannot hop.
    A tilt's `hop_factor` counts as part of exp(ΔJ_q).
    """
    jastrow, particles = trial.jastrow, walkers.particles
    points, with_jastrow = potential.points, jastrow.present
    before = radial_at(jastrow.radial, particles, i, particles[i]) if with_jastrow else splat(0.0, particles)
    for slot in range(spheres.counts[i]):
        d = spheres.displacements[i, slot]
        r = sqrt(dot(d, d))
        for q in range(len(points)):
            direction = rotate(rotation, row(points, q))
            position = particles[i] - d + r * direction
            ratio = splat(1.0, position)
            if with_jastrow:
                change = collective_change(jastrow.features, walkers.scratch, walkers.collective, i, position)
                ratio = exp(change + radial_at(jastrow.radial, particles, i, position) - before)
            weight = angular_weight(spheres, i, slot, dot(direction, d) / r)[0]
            if potential.determinant_locality or tilt.frequency[0]:
                rate = -weight * ratio * _ratio_at(trial, walkers, i, position, scratch)
                if potential.determinant_locality:
                    ratio = where(rate > 0.0, ratio, 1.0)
                if tilt.frequency[0]:
                    ratio *= hop_factor(tilt, i, position, rate)
            spheres.jastrow_ratios[i, slot, q] = ratio
            add_values(trial, i, walkers.scratch.harmonics, position, weight * ratio, operated)


@inlined
def jastrow_at_adjoint(
    trial: Trial,
    walkers: Walkers,
    bar: CollectiveAdjoint,
    i: int,
    position: Vector,
    seed: Real,
    with_parameters: bool,
    energy: Adjoint,
) -> Vector:
    """energy += seed ∂J_i(r) at fixed r, where `bar` takes the field's share. Returns seed ∇J_i."""
    jastrow = trial.jastrow
    gradient = radial_at_adjoint(
        jastrow.radial, walkers.particles, i, position, seed, with_parameters, energy
    )
    return gradient + collective_at_adjoint(
        jastrow.features, walkers.scratch, walkers.collective, bar, i, position, seed, energy
    )


@inlined
def point_adjoint(
    unit: Vector,
    r: Real,
    direction: Vector,
    position_bar: Vector,
    weight_bar: Real,
    by_radius: Real,
    by_cosine: Real,
    energy: Adjoint,
) -> Vector:
    """d̄ = ∂(r̄_q·r_q + w̄_q w_q)/∂d for d = r · unit, with the derivatives from `angular_weight`.

    Whatever gave r̄_q has strained the point with the cell. The rule stays rigid, so that is taken back.
    """
    add_strain(energy, -r * direction, position_bar)
    turning = (by_cosine / r) * (direction - dot(direction, unit) * unit)
    return dot(position_bar, direction) * unit + weight_bar * (by_radius * unit + turning)


@inlined
def sphere_adjoint(
    spheres: Spheres, i: int, slot: int, d_bar: Vector, centre_bar: Vector, energy: Adjoint
) -> None:
    """energy += ∂(d̄·d + R̄·R), for the sphere round the nucleus R with d = r_i − R."""
    add_strain(energy, spheres.displacements[i, slot], d_bar)
    energy.particles[i] += d_bar
    for atom in range(len(energy.nuclei)):
        energy.nuclei[atom] += where(spheres.atoms[i, slot] == atom, centre_bar - d_bar, 0.0)


@inlined
def nonlocal_adjoint(
    trial: Trial,
    walkers: Walkers,
    spheres: Spheres,
    potential: Pseudopotential,
    rotation: Array,
    i: int,
    operated_bar: Array,
    bar: CollectiveAdjoint,
    with_parameters: bool,
    energy: Adjoint,
) -> None:
    """energy += ∂ Re Σ_q w_q exp(ΔJ_q) Ȳ_i·χ(r_q) at fixed Ȳ: the adjoint of `add_nonlocal`.

    The points r_q = R + |r_i − R| n_q follow the nucleus R and the electron, in fixed directions n_q.
    """
    electron = walkers.particles[i]
    points, with_jastrow = potential.points, trial.jastrow.present
    total = splat(0.0, electron)
    for slot in range(spheres.counts[i]):
        d = spheres.displacements[i, slot]
        r = sqrt(dot(d, d))
        unit = d * (1.0 / r)
        d_bar = centre_bar = 0.0 * d
        for q in range(len(points)):
            direction = rotate(rotation, row(points, q))
            position = electron - d + r * direction
            cosine, ratio = dot(direction, unit), spheres.jastrow_ratios[i, slot, q]
            weight, by_radius, by_cosine = angular_weight(spheres, i, slot, cosine)
            seed = weight * ratio
            value, gradient = value_and_gradient(
                trial, i, walkers.scratch.harmonics, position, operated_bar, seed, energy
            )
            position_bar = seed * gradient
            term = (
                where(seed * value < 0.0, seed * value, 0.0)
                if potential.determinant_locality
                else seed * value
            )
            if with_jastrow:
                position_bar += jastrow_at_adjoint(
                    trial, walkers, bar, i, position, term, with_parameters, energy
                )
            total += term
            centre_bar += position_bar
            d_bar += point_adjoint(
                unit, r, direction, position_bar, ratio * value, by_radius, by_cosine, energy
            )
        sphere_adjoint(spheres, i, slot, d_bar, centre_bar, energy)
    if with_jastrow:
        energy.particles[i] += jastrow_at_adjoint(
            trial, walkers, bar, i, electron, -total, with_parameters, energy
        )
