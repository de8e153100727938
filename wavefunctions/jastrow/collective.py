"""The collective Jastrow term  J = ½ Σ_{i≠j} f(r_i)·M f(r_j) + Σ_i h·f(r_i).

M is sparse and symmetric, with one set of values for equal spins and one for opposite spins. h couples the
plane waves to those of the nuclear charge, and in a per-atom factor it weighs Gaussians too. Electron i sees
the field w_i = h + Σ_{j≠i} M f(r_j), so a move costs no sum over the other electrons.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Mask, Real, Vector, clear, row, splat, where
from qmcforce.wavefunctions.adjoint import Adjoint
from qmcforce.wavefunctions.jastrow.features import (
    Features,
    FeatureScratch,
    contract_features,
    feature_kinetic,
    feature_kinetic_adjoint,
    feature_values,
)
from qmcforce.wavefunctions.plane_waves import fill_waves


class Couplings(NamedTuple):
    n_up: int
    entries: np.ndarray  # (n, 3) row, column and slot of M. Opposite spins use the next slot.
    one_body: np.ndarray  # (n, 3) a Gaussian feature, and the slots of its h for each spin
    ion_slots: np.ndarray  # (2 · waves,) the slot of h for each plane-wave feature
    ion_features: np.ndarray  # (2 · waves,) Σ_I Z_I f(R_I)
    charges: np.ndarray
    coefficients: np.ndarray


class CollectiveState(NamedTuple):
    values: Array  # (electrons, features)
    totals: Array  # (2 spins, features)
    fields: Array  # (electrons, features) w_i, valid after `fill_field`
    proposed: Array  # (features,)


class CollectiveAdjoint(NamedTuple):
    fields: Array  # (electrons, features) w̄_i
    totals: Array  # (2 spins, features)
    spare: Array  # (features,)


@kernel
def _couple(couplings: Couplings, electron: int, own: Array, totals: Array, out: Array) -> None:
    """out = Σ_{j≠i} M x_j, given x_i and the totals of x by spin."""
    spin = int(electron >= couplings.n_up)
    clear(out)
    for entry in range(len(couplings.entries)):
        a, b, slot = couplings.entries[entry, 0], couplings.entries[entry, 1], couplings.entries[entry, 2]
        equal, opposite = couplings.coefficients[slot], couplings.coefficients[slot + 1]
        out[a] += equal * (totals[spin, b] - own[b]) + opposite * totals[1 - spin, b]


@kernel
def _sum_by_spin(n_up: int, rows: Array, totals: Array) -> None:
    """totals_σ = Σ rows_i, over the electrons i of spin σ."""
    clear(totals)
    for electron in range(len(rows)):
        for a in range(rows.shape[1]):
            totals[int(electron >= n_up), a] += rows[electron, a]


@inlined
def rebuild_totals(couplings: Couplings, state: CollectiveState) -> None:
    """totals_σ = Σ f(r_i), over the electrons i of spin σ."""
    _sum_by_spin(couplings.n_up, state.values, state.totals)


@inlined
def fill_field(couplings: Couplings, state: CollectiveState, electron: int) -> None:
    """w_i = h + Σ_{j≠i} M f(r_j)."""
    _couple(couplings, electron, state.values[electron], state.totals, state.fields[electron])
    spin = int(electron >= couplings.n_up)
    for k in range(len(couplings.one_body)):
        a, slot = couplings.one_body[k, 0], couplings.one_body[k, 1 + spin]
        state.fields[electron, a] += couplings.coefficients[slot]
    first_wave = state.fields.shape[1] - len(couplings.ion_slots)
    for k in range(len(couplings.ion_slots)):
        state.fields[electron, first_wave + k] += (
            couplings.coefficients[couplings.ion_slots[k]] * couplings.ion_features[k]
        )


@inlined
def collective_change(
    features: Features, scratch: FeatureScratch, state: CollectiveState, electron: int, position: Vector
) -> Real:
    """ΔJ = w_i·(f(r) − f(r_i)) if electron i moved to r, after `fill_field`. `state.proposed` gets f(r)."""
    feature_values(features, scratch, position, state.proposed)
    change = 0.0
    for a in range(len(state.proposed)):
        change += state.fields[electron, a] * (state.proposed[a] - state.values[electron, a])
    return change


@inlined
def accept_features(
    couplings: Couplings, state: CollectiveState, electron: int, values: Array, moved: Mask
) -> None:
    """f(r_i) ← values in the lanes that moved, and the totals follow. The other electrons' fields do not."""
    for a in range(len(values)):
        new = where(moved, values[a], state.values[electron, a])
        state.totals[int(electron >= couplings.n_up), a] += new - state.values[electron, a]
        state.values[electron, a] = new


@inlined
def collective_at_adjoint(
    features: Features,
    scratch: FeatureScratch,
    state: CollectiveState,
    bar: CollectiveAdjoint,
    electron: int,
    position: Vector,
    seed: Real,
    energy: Adjoint,
) -> Vector:
    """With F = w_i·f(r):  w̄_i += seed f(r), and energy += seed ∂F at fixed w_i and r.

    Returns the share of r, which is seed ∇F.
    """
    feature_values(features, scratch, position, state.proposed)
    for a in range(len(state.proposed)):
        bar.fields[electron, a] += seed * state.proposed[a]
    return seed * contract_features(features, scratch, position, state.fields[electron], seed, energy)[0]


@inlined
def collective_laplacian(
    features: Features,
    couplings: Couplings,
    scratch: FeatureScratch,
    state: CollectiveState,
    particles: Array,
    log: Adjoint,
) -> Real:
    """Σ_i ∇_i²J = Σ_i w_i·∇²f(r_i). All fields are filled, and log += ∂J at fixed h and M."""
    rebuild_totals(couplings, state)
    total = 0.0
    for electron in range(len(state.values)):
        fill_field(couplings, state, electron)
        gradient, laplacian = contract_features(
            features, scratch, particles[electron], state.fields[electron], splat(1.0, particles), log
        )
        log.particles[electron] += gradient
        total += laplacian
    return total


@kernel
def _add_coupling_derivatives(
    couplings: Couplings, state: CollectiveState, left: Array, factor: float, out: Array
) -> None:
    """out += factor · ∂/∂M Σ_i Σ_{j≠i} left_i·M f(r_j), for each value of M."""
    for electron in range(len(left)):
        spin = int(electron >= couplings.n_up)
        for entry in range(len(couplings.entries)):
            a, b, slot = couplings.entries[entry, 0], couplings.entries[entry, 1], couplings.entries[entry, 2]
            weight = factor * left[electron, a]
            out[slot] += weight * (state.totals[spin, b] - state.values[electron, b])
            out[slot + 1] += weight * state.totals[1 - spin, b]


@kernel
def _one_body_adjoint(
    features: Features, couplings: Couplings, scratch: FeatureScratch, totals: Array, out: Adjoint
) -> None:
    """out += totals↑·∂h↑ + totals↓·∂h↓, by the coefficients and the nuclei."""
    for k in range(len(couplings.one_body)):
        for spin in range(2):
            out.parameters[couplings.one_body[k, 1 + spin]] += totals[spin, couplings.one_body[k, 0]]
    for k in range(len(couplings.ion_slots)):
        a = features.first_wave + k
        out.parameters[couplings.ion_slots[k]] += (totals[0, a] + totals[1, a]) * couplings.ion_features[k]
    for atom in range(len(couplings.charges)):
        fill_waves(features.waves, row(features.gaussians.centres, atom), scratch.waves)
        for g in range(len(features.waves.vectors)):
            a, wave = features.first_wave + 2 * g, scratch.waves.values[g]
            slope = (totals[0, a + 1] + totals[1, a + 1]) * wave.real - (
                totals[0, a] + totals[1, a]
            ) * wave.imag
            strength = couplings.charges[atom] * couplings.coefficients[couplings.ion_slots[2 * g]]
            out.nuclei[atom] += strength * slope * row(features.waves.vectors, g)


@kernel
def collective_kinetic_adjoint(
    features: Features,
    couplings: Couplings,
    scratch: FeatureScratch,
    state: CollectiveState,
    bar: CollectiveAdjoint,
    particles: Array,
    with_parameters: bool,
    energy: Adjoint,
    log: Adjoint,
) -> None:
    """energy += ∂ Σ_i (−½∇_i²J − D_i·∇_iJ) at fixed D_i = ∇_i ln|Ψ|, which `log` holds.

    w̄_i += −½∇²f − D_i·∇f, and all of w̄ is passed back: f̄_i = Σ_{j≠i} M w̄_j, and on to h and M.
    `log` gets the derivatives of J through h and M. Those by M are added only `with_parameters`.
    """
    for i in range(len(state.values)):
        feature_kinetic(features, scratch, particles[i], log.particles[i], state.proposed, bar.spare)
        for a in range(len(bar.spare)):
            bar.fields[i, a] += bar.spare[a]
    _sum_by_spin(couplings.n_up, bar.fields, bar.totals)
    for i in range(len(state.values)):
        _couple(couplings, i, bar.fields[i], bar.totals, bar.spare)
        energy.particles[i] += feature_kinetic_adjoint(
            features, scratch, particles[i], log.particles[i], bar.spare, state.fields[i], energy
        )
    _one_body_adjoint(features, couplings, scratch, bar.totals, energy)
    _one_body_adjoint(features, couplings, scratch, state.totals, log)
    if with_parameters:
        _add_coupling_derivatives(couplings, state, bar.fields, 1.0, energy.parameters)
        _add_coupling_derivatives(couplings, state, state.values, 0.5, log.parameters)
