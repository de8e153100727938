"""Single-electron Metropolis moves under the guiding density |Ψ|² (1 + ε²Q).

The node proximity Q grows as 1/distance² towards a node, and takes over beyond Q₀ = 1/ε². So the guiding
density stays finite there, and the weight W = 1/(1 + ε²Q) makes every force estimator bounded. This is the
reweighting of Attaccalite and Sorella, PRL 100, 114501 (2008), with a smooth switch and their θ at ½.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import (
    Array,
    Mask,
    Real,
    Vector,
    dot,
    exp,
    minimum,
    splat,
    sqrt,
    squared_modulus,
    where,
)
from qmcforce.wavefunctions.antisymmetric.core import accept, propose
from qmcforce.wavefunctions.functions import orbitals_at
from qmcforce.wavefunctions.jastrow.collective import accept_features, collective_change, fill_field
from qmcforce.wavefunctions.jastrow.radial import RadialTerms, pair_change, term_between
from qmcforce.wavefunctions.lattice import wrap
from qmcforce.wavefunctions.trial import Trial, Walkers


class Moves(NamedTuple):
    """A proposal is Gaussian with variance step² · min_I (r_I² + core_I²): short moves near a nucleus."""

    squared_cores: np.ndarray  # (atoms,)
    epsilon_squared: float  # ε² = 1/Q₀; zero samples |Ψ|² itself


@inlined
def guiding_weight(moves: Moves, node_proximity: Real) -> Real:
    """W = 1/(1 + ε²Q)."""
    return 1.0 / (1.0 + moves.epsilon_squared * node_proximity)


@kernel
def _among_nuclei(
    terms: RadialTerms, with_jastrow: bool, moves: Moves, particles: Array, i: int, position: Vector
) -> tuple[Real, Real]:
    """σ²(r) = min_I (|r − R_I|² + core_I²), and Σ_I u_iI(|r − R_I|) of the Jastrow factor."""
    nearest, total = splat(np.inf, position), splat(0.0, position)
    for atom in range(len(moves.squared_cores)):
        d = wrap(terms.lattice, position - particles[terms.n_electrons + atom])
        nearest = minimum(nearest, dot(d, d) + moves.squared_cores[atom])
        if with_jastrow:
            total += term_between(terms, i, terms.n_electrons + atom, sqrt(dot(d, d)))
    return nearest, total


@inlined
def look_around(trial: Trial, moves: Moves, walkers: Walkers) -> None:
    """surroundings_i = `_among_nuclei` at r_i, after `refresh` and before any `sweep`."""
    jastrow, particles = trial.jastrow, walkers.particles
    for i in range(len(walkers.values)):
        walkers.surroundings[i, 0], walkers.surroundings[i, 1] = _among_nuclei(
            jastrow.radial, jastrow.present, moves, particles, i, particles[i]
        )


@inlined
def try_move(
    trial: Trial, moves: Moves, walkers: Walkers, i: int, step: float, normal: Vector, uniform: Real
) -> tuple[Mask, Real]:
    """Try r′ = r + step σ(r) ξ for electron i, with a normal ξ. Returns where it moved, and |Φ′/Φ|² W/W′.

    The odds are |Ψ′/Ψ|² (W/W′) (σ/σ′)³ exp(½ξ² (1 − σ²/σ′²)), where primes mark values after the move.
    """
    jastrow, particles, state = trial.jastrow, walkers.particles, walkers.antisymmetric
    spread, nuclear = walkers.surroundings[i, 0], walkers.surroundings[i, 1]
    position = particles[i] + step * sqrt(spread) * normal
    new_spread, new_nuclear = _among_nuclei(jastrow.radial, jastrow.present, moves, particles, i, position)
    narrowing = spread / new_spread
    exponent = 0.5 * dot(normal, normal) * (1.0 - narrowing)
    if jastrow.present:
        fill_field(jastrow.couplings, walkers.collective, i)
        exponent += 2.0 * collective_change(
            jastrow.features, walkers.scratch, walkers.collective, i, position
        )
        exponent += 2.0 * (new_nuclear - nuclear + pair_change(jastrow.radial, particles, i, position))
    orbitals_at(trial, i, walkers.scratch.harmonics, position, walkers.values[i], state.proposed)
    ratio, node_proximity = propose(trial.antisymmetric, state, i)
    guide_ratio = guiding_weight(moves, state.node_proximity[0]) / guiding_weight(moves, node_proximity)
    odds = squared_modulus(ratio) * guide_ratio * narrowing * sqrt(narrowing) * exp(minimum(60.0, exponent))
    moved = uniform < odds
    accept(trial.antisymmetric, state, i, moved)
    state.node_proximity[0] = where(moved, node_proximity, state.node_proximity[0])
    if jastrow.present:
        accept_features(jastrow.couplings, walkers.collective, i, walkers.collective.proposed, moved)
    particles[i] = where(moved, position, particles[i])
    walkers.surroundings[i, 0] = where(moved, new_spread, spread)
    walkers.surroundings[i, 1] = where(moved, new_nuclear, nuclear)
    return moved, squared_modulus(ratio) * guide_ratio


@kernel
def sweep(trial: Trial, moves: Moves, walkers: Walkers, step: float, normals: Array, uniforms: Array) -> Real:
    """accepted = the number of electrons that move, when each in turn has one `try_move`."""
    accepted = 0.0
    for i in range(len(walkers.values)):
        accepted += where(try_move(trial, moves, walkers, i, step, normals[i], uniforms[i])[0], 1.0, 0.0)
    return accepted
