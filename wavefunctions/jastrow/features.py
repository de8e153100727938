"""The one-electron features f(r) of the collective Jastrow term: Gaussians, then cos and sin of each G·r.

Strain holds the whole-number indices of G fixed, so it leaves the value of a plane wave unchanged.
"""

from __future__ import annotations

from typing import NamedTuple

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import Array, Real, Vector, clear, dot, row, splat
from qmcforce.wavefunctions.adjoint import Adjoint, add_strain
from qmcforce.wavefunctions.basis import (
    Basis,
    add_values,
    contract,
    kinetic_adjoint,
    values_and_derivatives,
    values_and_kinetic,
)
from qmcforce.wavefunctions.harmonics import Harmonics
from qmcforce.wavefunctions.plane_waves import PlaneWaves, WaveScratch, fill_waves


class Features(NamedTuple):
    gaussians: Basis
    waves: PlaneWaves
    first_wave: int


class FeatureScratch(NamedTuple):
    harmonics: Harmonics
    waves: WaveScratch


@inlined
def _wave_sum(features: Features, scratch: FeatureScratch, g: int, weights: Array) -> tuple[Real, Real]:
    """s = w_cos cos G·r + w_sin sin G·r for wave g, and ds/d(G·r), after `fill_waves`."""
    wave = scratch.waves.values[g]
    even, odd = weights[features.first_wave + 2 * g], weights[features.first_wave + 2 * g + 1]
    return even * wave.real + odd * wave.imag, odd * wave.real - even * wave.imag


@kernel
def feature_values(features: Features, scratch: FeatureScratch, position: Vector, out: Array) -> None:
    """out = f(r)."""
    clear(out)
    add_values(features.gaussians, scratch.harmonics, position, splat(1.0, position), out)
    fill_waves(features.waves, position, scratch.waves)
    for g in range(len(features.waves.vectors)):
        out[features.first_wave + 2 * g] = scratch.waves.values[g].real
        out[features.first_wave + 2 * g + 1] = scratch.waves.values[g].imag


@kernel
def feature_derivatives(features: Features, scratch: FeatureScratch, position: Vector, out: Array) -> None:
    """out = (f, ∂f/∂x, ∂f/∂y, ∂f/∂z, ∇²f), a row for each."""
    values_and_derivatives(features.gaussians, scratch.harmonics, position, out)
    fill_waves(features.waves, position, scratch.waves)
    for g in range(len(features.waves.vectors)):
        wavevector, wave = row(features.waves.vectors, g), scratch.waves.values[g]
        for part, value, slope in ((0, wave.real, -wave.imag), (1, wave.imag, wave.real)):
            a, gradient = features.first_wave + 2 * g + part, slope * wavevector
            out[0, a], out[1, a], out[2, a], out[3, a] = value, gradient.x, gradient.y, gradient.z
            out[4, a] = -dot(wavevector, wavevector) * value


@kernel
def contract_features(
    features: Features,
    scratch: FeatureScratch,
    position: Vector,
    weights: Array,
    seed: Real,
    adjoint: Adjoint,
) -> tuple[Vector, Real]:
    """∇F and ∇²F of F = weights·f(r). Also adjoint += seed ∂F, by the nuclei and the strain."""
    _, gradient, laplacian = contract(features.gaussians, scratch.harmonics, position, weights, seed, adjoint)
    fill_waves(features.waves, position, scratch.waves)
    for g in range(len(features.waves.vectors)):
        wavevector = row(features.waves.vectors, g)
        value, slope = _wave_sum(features, scratch, g, weights)
        gradient += slope * wavevector
        laplacian -= value * dot(wavevector, wavevector)
    return gradient, laplacian


@inlined
def feature_kinetic(
    features: Features, scratch: FeatureScratch, position: Vector, drift: Vector, spare: Array, out: Array
) -> None:
    """out = −½∇²f − drift·∇f."""
    values_and_kinetic(features.gaussians, scratch.harmonics, position, drift, spare, out)
    fill_waves(features.waves, position, scratch.waves)
    for g in range(len(features.waves.vectors)):
        wavevector, wave = row(features.waves.vectors, g), scratch.waves.values[g]
        kinetic, along = 0.5 * dot(wavevector, wavevector), dot(drift, wavevector)
        out[features.first_wave + 2 * g] = kinetic * wave.real + along * wave.imag
        out[features.first_wave + 2 * g + 1] = kinetic * wave.imag - along * wave.real


@inlined
def feature_kinetic_adjoint(
    features: Features,
    scratch: FeatureScratch,
    position: Vector,
    drift: Vector,
    values_bar: Array,
    kinetic_bar: Array,
    energy: Adjoint,
) -> Vector:
    """energy += ∂(values_bar·f + kinetic_bar·(−½∇²f − drift·∇f)) at fixed drift.

    It is the adjoint of `feature_values` and `feature_kinetic`. The electron's share is returned, not added.
    """
    # The forward sweep has added this term's part of ln|Ψ| already.
    gradient, _ = kinetic_adjoint(
        features.gaussians, scratch.harmonics, position, drift, values_bar, kinetic_bar, energy, None
    )
    fill_waves(features.waves, position, scratch.waves)
    for g in range(len(features.waves.vectors)):
        wavevector = row(features.waves.vectors, g)
        value, slope = _wave_sum(features, scratch, g, kinetic_bar)
        kinetic_slope = 0.5 * dot(wavevector, wavevector) * slope + dot(drift, wavevector) * value
        gradient += (kinetic_slope + _wave_sum(features, scratch, g, values_bar)[1]) * wavevector
        add_strain(energy, wavevector, slope * drift - value * wavevector)
    return gradient
