"""The compiled entry point: record where the walkers go, or read the wavefunction at given positions.

Ψ = e^J Φ. J has the radial terms U_i of electron i, and couples its features f to a field w_i.
"""

from __future__ import annotations

from typing import NamedTuple

from qmcforce.kernels.compiling import EntryPoint, inlined
from qmcforce.kernels.lanes import Array, Real, dot, exp, splat, squared_modulus, where
from qmcforce.realspace.projection.neighbours import Neighbours, describe, own_terms
from qmcforce.realspace.sampling.chain import Randoms
from qmcforce.realspace.sampling.metropolis import Moves, guiding_weight, look_around, sweep
from qmcforce.realspace.sampling.visits import visit
from qmcforce.wavefunctions.antisymmetric.core import ratio_with, rebuild, replace, to_orbitals
from qmcforce.wavefunctions.jastrow.collective import fill_field
from qmcforce.wavefunctions.trial import Trial, Walkers, refresh
from qmcforce.wavefunctions.whole_jastrow import drain_jastrow, move_in_jastrow, place


class Readings(NamedTuple):
    """One row per sample. What has no rows is not computed."""

    positions: Array  # (samples, electrons) after the sweeps
    weights: Array  # of the guiding function, there
    kinetic: Array  # (samples, 2) Re −½∇²Ψ/Ψ and ½|∇Ψ/Ψ|²
    exchange: Array  # see `_exchange_sum`
    values: Array  # (samples, electrons, functions) X
    jastrow: Array  # J, less a constant


class Swaps(NamedTuple):
    """Scratch for `_exchange_sum`."""

    crossed: Array  # (electrons + 1, orbitals) the other spin's orbitals at each electron, and a spare
    ratios: Array  # (2, electrons)


@inlined
def _kinetic(trial: Trial, walkers: Walkers, table: Neighbours, out: Array) -> None:
    """out[0] += Re Σ_i −½∇_i²Ψ/Ψ and out[1] += ½ Σ_i |∇_iΨ/Ψ|², after `describe`."""
    for i in range(len(walkers.values)):
        fill_field(trial.jastrow.couplings, walkers.collective, i)
        _, _, drift, kinetic = own_terms(trial, walkers, table, i, walkers.particles[i], i)
        out[0] += kinetic
        out[1] += 0.5 * dot(drift, drift)
        for axis in range(1, 4):
            # The drift leaves out the gradient of the phase.
            slope = ratio_with(trial.antisymmetric, walkers.antisymmetric, i, table.own_orbitals[i, axis])
            out[1] += 0.5 * (squared_modulus(slope) - slope.real * slope.real)


@inlined
def _exchange_sum(trial: Trial, walkers: Walkers, table: Neighbours, swaps: Swaps) -> Real:
    """S = Re Σ_ij Ψ′/Ψ, where in Ψ′ an up electron i and a down electron j have changed places.

    Φ may vanish with only i moved. So its row becomes the old one ± the new, with the sign that makes Φ
    grow, and the old row's part is taken out again, as Φ is linear in it.
    """
    part, state, n = trial.antisymmetric, walkers.antisymmetric, len(walkers.values)
    crossed, ratios, total = swaps.crossed, swaps.ratios, splat(0.0, swaps.ratios)
    for i in range(n):
        to_orbitals(part, n - 1 if i < part.n_up else 0, walkers.values[i], crossed[i])
    for i in range(part.n_up):
        for j in range(part.n_up, n):
            ratios[0, j] = ratio_with(part, state, i, crossed[j])
            ratios[1, j] = ratio_with(part, state, j, crossed[i])
        for j in range(part.n_up, n):
            sign = where(ratios[0, j].real < 0.0, -1.0, 1.0)
            for k in range(crossed.shape[1]):
                crossed[n, k] = table.own_orbitals[i, 0, k] + sign * crossed[j, k]
            replace(part, state, i, crossed[n], splat(1.0, crossed) > 0.0)
            both = (1.0 + sign * ratios[0, j]) * ratio_with(part, state, j, crossed[i])
            ratio = sign * (both - ratios[1, j]).real
            if trial.jastrow.present:
                here, there = walkers.particles[i], walkers.particles[j]
                change = move_in_jastrow(trial, walkers, i, there, table.own_features[j, 0])
                ratio *= exp(change + move_in_jastrow(trial, walkers, j, here, table.own_features[i, 0]))
                place(trial, walkers, i, here, table.own_features[i, 0])
                place(trial, walkers, j, there, table.own_features[j, 0])
            total += ratio
        rebuild(part, walkers.values, state)
    return total


@inlined
def read_values(trial: Trial, walkers: Walkers, values: Array, readings: Readings, s: int) -> None:
    """Row s = X and J, if they are wanted. That is the last reading, as it moves the electrons."""
    for i in range(len(values) if len(readings.values) else 0):
        for k in range(values.shape[1]):
            readings.values[s, i, k] = values[i, k]
    if len(readings.jastrow) and trial.jastrow.present:
        readings.jastrow[s] = drain_jastrow(trial, walkers)


@EntryPoint
def run_probe(
    trial: Trial,
    moves: Moves,
    walkers: Walkers,
    table: Neighbours,
    swaps: Swaps,
    randoms: Randoms,
    readings: Readings,
) -> None:
    """Either sweep, and record positions and weights, or take the other readings at `randoms.visits`.

    A weight is W = 1/(1 + ε²Q), from `guiding_weight`.
    """
    n = len(walkers.values)
    for s in range(len(randoms.steps)):
        visit(randoms.visits, s, walkers)
        refresh(trial, walkers)
        if randoms.normals.shape[1]:
            look_around(trial, moves, walkers)
        for k in range(randoms.normals.shape[1]):
            sweep(trial, moves, walkers, randoms.steps[s, k], randoms.normals[s, k], randoms.uniforms[s, k])
        if len(readings.positions):
            readings.weights[s] = guiding_weight(moves, walkers.antisymmetric.node_proximity[0])
            for i in range(n):
                readings.positions[s, i] = walkers.particles[i]
        for i in range(n if len(readings.kinetic) or len(readings.exchange) else 0):
            describe(trial, walkers, table, i, walkers.particles[i], i)
        if len(readings.kinetic):
            _kinetic(trial, walkers, table, readings.kinetic[s])
        if len(readings.exchange):
            readings.exchange[s] = _exchange_sum(trial, walkers, table, swaps)
        read_values(trial, walkers, walkers.values, readings, s)
