"""Both parts of the Jastrow exponent J: the radial terms U_i, and the features f in their field w_i."""

from __future__ import annotations

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Real, Vector, splat, vector
from qmcforce.wavefunctions.adjoint import Adjoint
from qmcforce.wavefunctions.jastrow.collective import (
    CollectiveAdjoint,
    accept_features,
    collective_kinetic_adjoint,
    collective_laplacian,
    fill_field,
)
from qmcforce.wavefunctions.jastrow.features import feature_values
from qmcforce.wavefunctions.jastrow.radial import radial_at, radial_kinetic_adjoint, radial_laplacian
from qmcforce.wavefunctions.trial import Jastrow, Trial, Walkers


@inlined
def jastrow_laplacian(jastrow: Jastrow, walkers: Walkers, log: Adjoint) -> Real:
    """Σ_i ∇_i²J. All fields are filled, and log += ∂J at fixed couplings."""
    return radial_laplacian(jastrow.radial, walkers.particles, log) + collective_laplacian(
        jastrow.features, jastrow.couplings, walkers.scratch, walkers.collective, walkers.particles, log
    )


@inlined
def jastrow_kinetic_adjoint(
    jastrow: Jastrow,
    walkers: Walkers,
    bar: CollectiveAdjoint,
    with_parameters: bool,
    energy: Adjoint,
    log: Adjoint,
) -> None:
    """energy += ∂ Σ_i (−½∇_i²J − D_i·∇_iJ) at fixed D_i = ∇_i ln|Ψ|, which `log` holds and is completed."""
    radial_kinetic_adjoint(jastrow.radial, walkers.particles, with_parameters, energy, log)
    collective_kinetic_adjoint(
        jastrow.features,
        jastrow.couplings,
        walkers.scratch,
        walkers.collective,
        bar,
        walkers.particles,
        with_parameters,
        energy,
        log,
    )


@inlined
def place(trial: Trial, walkers: Walkers, i: int, position: Vector, features: Array) -> None:
    """r_i ← position and f(r_i) ← features, for the Jastrow factor alone."""
    accept_features(trial.jastrow.couplings, walkers.collective, i, features, splat(1.0, features) > 0.0)
    walkers.particles[i] = position


@kernel
def move_in_jastrow(trial: Trial, walkers: Walkers, i: int, position: Vector, features: Array) -> Real:
    """ΔJ = U_i(r) − U_i(r_i) + w_i·(f(r) − f(r_i)), given f(r). Electron i then moves to r, for J alone."""
    radial, particles, state = trial.jastrow.radial, walkers.particles, walkers.collective
    fill_field(trial.jastrow.couplings, state, i)
    change = radial_at(radial, particles, i, position) - radial_at(radial, particles, i, particles[i])
    for a in range(len(features)):
        change += state.fields[i, a] * (features[a] - state.values[i, a])
    place(trial, walkers, i, position, features)
    return change


@inlined
def drain_jastrow(trial: Trial, walkers: Walkers) -> Real:
    """ΔJ = J(r_1, …, r_N) − J(0, …, 0). The electrons are left at the origin."""
    origin, features, total = vector(0.0, 0.0, 0.0), walkers.collective.proposed, splat(0.0, walkers.values)
    feature_values(trial.jastrow.features, walkers.scratch, origin, features)
    for i in range(len(walkers.values)):
        total -= move_in_jastrow(trial, walkers, i, origin, features)
    return total
