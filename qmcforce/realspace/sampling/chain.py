"""The compiled entry point: advance a pack of walkers through a run of samples, and record each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import EntryPoint, inlined
from qmcforce.kernels.lanes import Array, Real
from qmcforce.realspace.hamiltonian.local_energy import Hamiltonian, Tape, local_energy, reverse_sweep
from qmcforce.realspace.sampling.following import add_forward_share, add_reverse_share
from qmcforce.realspace.sampling.metropolis import Moves, guiding_weight, look_around, sweep
from qmcforce.realspace.sampling.visits import Visits, pulay_energy, set_tilt, visit, visit_weight
from qmcforce.realspace.sampling.warp import Warp, warped_slopes
from qmcforce.wavefunctions.antisymmetric.core import add_derivatives
from qmcforce.wavefunctions.trial import Trial, Walkers, refresh


class Randoms(NamedTuple):
    steps: np.ndarray  # (samples, sweeps)
    normals: Array  # (samples, sweeps, electrons) vectors
    uniforms: Array  # (samples, sweeps, electrons)
    rotations: Array  # (samples, electrons, 4) normal; no columns without a non-local potential
    visits: Visits


class Records(NamedTuple):
    """One row per sample. What has no columns is not computed."""

    weights: Array
    energies: Array  # the real part
    node_proximity: Array
    accepted: Array
    slopes: Array  # (samples, 2, atoms + 2) vectors: see `warped_slopes`
    bare_slopes: Array  # (samples, electrons + atoms + 2) vectors, of the local energy and with no warp
    parameter_slopes: Array  # (samples, 2, coefficients) of the local energy, and of ln|Ψ|
    density_waves: Array  # (samples, waves) Σ_i exp(iG·r_i) for the shortest G
    positions: Array  # (samples, electrons)
    orbital_sums: np.ndarray  # (2, parameters of Φ) over all samples: see `add_derivative`
    following_sums: Array  # over all samples, if there are slopes: see `following`


@inlined
def wants_adjoint(records: Records) -> bool:
    """wanted = whether any derivative has columns."""
    return records.slopes.shape[2] + records.bare_slopes.shape[1] + records.parameter_slopes.shape[2] > 0


@inlined
def record(
    warp: Warp,
    particles: Array,
    tape: Tape,
    energy: Real,
    node_proximity: Real,
    weight: Real,
    records: Records,
    s: int,
) -> None:
    """Row s = these values, and all else that has columns, from the tape of a measurement."""
    records.energies[s], records.node_proximity[s], records.weights[s] = energy, node_proximity, weight
    for g in range(records.density_waves.shape[1]):
        records.density_waves[s, g] = tape.coulomb.electron_density[g]
    for i in range(records.positions.shape[1]):
        records.positions[s, i] = particles[i]
    if records.slopes.shape[2]:
        warped_slopes(warp, particles, tape.energy, tape.log, records.slopes[s, 0], records.slopes[s, 1])
    for k in range(records.bare_slopes.shape[1]):
        beyond = k - len(particles)
        records.bare_slopes[s, k] = tape.energy.particles[k] if beyond < 0 else tape.energy.strain[beyond]
    for k in range(records.parameter_slopes.shape[2]):
        records.parameter_slopes[s, 0, k] = tape.energy.parameters[k]
        records.parameter_slopes[s, 1, k] = tape.log.parameters[k]


@EntryPoint
def run_chain(
    trial: Trial,
    hamiltonian: Hamiltonian,
    moves: Moves,
    warp: Warp,
    walkers: Walkers,
    tape: Tape,
    randoms: Randoms,
    records: Records,
) -> None:
    """For each sample, `sweep` and then record E = Re ĤΨ/Ψ, Q, W = 1/(1 + ε²Q) and what else has columns.

    Q is the node proximity, and W the weight that undoes the guiding function. See `metropolis`.
    """
    with_parameters = records.parameter_slopes.shape[2] > 0
    with_adjoint, visits = wants_adjoint(records), randoms.visits
    part, state, following = trial.antisymmetric, walkers.antisymmetric, records.following_sums
    for s in range(len(records.weights)):
        visit(visits, s, walkers)
        set_tilt(visits, s, tape.tilt)
        if s == 0 or len(visits.positions):
            refresh(trial, walkers)
            look_around(trial, moves, walkers)
        records.accepted[s] = 0.0
        for k in range(randoms.normals.shape[1]):
            records.accepted[s] += sweep(
                trial, moves, walkers, randoms.steps[s, k], randoms.normals[s, k], randoms.uniforms[s, k]
            )
        energy = local_energy(trial, hamiltonian, walkers, tape, randoms.rotations[s], with_adjoint)
        proximity = state.node_proximity[0]
        weight = visit_weight(visits, s, guiding_weight(moves, proximity), proximity)
        if len(following):
            add_forward_share(part, state, tape.operated, weight, following)
        if with_adjoint:
            reverse_sweep(trial, hamiltonian, walkers, tape, randoms.rotations[s], with_parameters)
        if len(following):
            add_reverse_share(
                part, state, walkers.values, weight, pulay_energy(visits, energy.real), following
            )
        record(warp, walkers.particles, tape, energy.real, proximity, weight, records, s)
        if records.orbital_sums.size:
            add_derivatives(part, state, walkers.values, weight, energy, records.orbital_sums)
