"""The Coulomb energy of electrons and nuclei, bare or as an Ewald sum, and its adjoint.

Particle p, an electron or a nucleus, has the charge q_p. The charge density is ρ_G = Σ_p q_p exp(iG·r_p).
One of each pair ±G has the weight w_G = 4π exp(−G²/4κ²) / (volume G²). A molecule has κ = 0 and no G.
A slab or a wire has the G of a larger box, and a 4π/G² that is cut off within it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import (
    Array,
    Real,
    clear,
    conjugate,
    dot,
    exp,
    row,
    scaled_erfc,
    sqrt,
    squared_modulus,
)
from qmcforce.wavefunctions.adjoint import Adjoint, add_from_particle
from qmcforce.wavefunctions.lattice import Lattice, fold, image
from qmcforce.wavefunctions.plane_waves import PlaneWaves, WaveScratch, fill_waves

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


class Coulomb(NamedTuple):
    lattice: Lattice
    n_electrons: int
    charges: np.ndarray  # of the electrons, then the nuclei
    kappa: float  # the Ewald split; zero for a molecule
    image_indices: np.ndarray  # (images, 3)
    waves: PlaneWaves  # one of each pair ±G, shortest first
    wave_weights: np.ndarray  # 4π exp(−G²/4κ²) / (V G²)
    wave_strains: np.ndarray  # (2 · waves, 3) their derivatives by the strain, laid out as in `add_strain`
    ion_density: np.ndarray  # Σ_I Z_I exp(iG·R_I)
    constant: float  # all that does not depend on the electrons' positions
    constant_slopes: np.ndarray  # (atoms + 2, 3) its derivatives by the nuclei, then the strain


class CoulombScratch(NamedTuple):
    waves: WaveScratch
    electron_density: Array  # Σ_i exp(iG·r_i)


@inlined
def _real_space(coulomb: Coulomb, particles: Array, with_adjoint: bool, energy: Adjoint) -> Real:
    """V_real = Σ_i Σ_{p>i} Σ_L q_i q_p erfc(κr)/r, with r = |r_i − r_p − L| for electron i and image L.

    `with_adjoint`, energy += ∂V_real.
    """
    total = 0.0
    for electron in range(coulomb.n_electrons):
        # Small terms would be lost in the total, in single precision.
        own = 0.0
        for particle in range(electron + 1, len(particles)):
            folded = fold(coulomb.lattice, coulomb.image_indices, particles[electron] - particles[particle])
            for k in range(len(coulomb.image_indices)):
                d = image(folded, coulomb.image_indices, k)
                r = sqrt(dot(d, d))
                per_r = 1.0 / r
                potential = minus_r_slope = -coulomb.charges[particle] * per_r
                if coulomb.lattice.periodic:
                    x = coulomb.kappa * r
                    damped = potential * exp(-x * x)
                    potential = damped * scaled_erfc(x)
                    minus_r_slope = potential + damped * _TWO_OVER_ROOT_PI * x
                own += potential
                if with_adjoint:
                    gradient = -minus_r_slope * per_r * per_r * d
                    energy.particles[electron] += gradient
                    add_from_particle(energy, particle, d, gradient)
        total += own
    return total


@inlined
def _reciprocal_space(coulomb: Coulomb, particles: Array, scratch: CoulombScratch) -> Real:
    """V_waves = Σ_G w_G |ρ_G|². It leaves the electrons' density in `scratch`."""
    clear(scratch.electron_density)
    for electron in range(coulomb.n_electrons):
        fill_waves(coulomb.waves, particles[electron], scratch.waves)
        for g in range(len(coulomb.wave_weights)):
            scratch.electron_density[g] += scratch.waves.values[g]
    total = 0.0
    # The smallest terms come first, which keeps their digits.
    for g in range(len(coulomb.wave_weights) - 1, -1, -1):
        total += coulomb.wave_weights[g] * squared_modulus(
            coulomb.ion_density[g] - scratch.electron_density[g]
        )
    return total


@inlined
def _reciprocal_space_adjoint(
    coulomb: Coulomb, particles: Array, scratch: CoulombScratch, energy: Adjoint
) -> None:
    """energy += ∂V_waves, after `_reciprocal_space`.

    By r_p that is 2 q_p Σ_G w_G Im(ρ_G exp(−iG·r_p)) G.
    By the strain it is Σ_G |ρ_G|² ∂w_G/∂η.
    """
    for particle in range(len(particles)):
        fill_waves(coulomb.waves, particles[particle], scratch.waves)
        gradient = 0.0
        for g in range(len(coulomb.wave_weights)):
            density = coulomb.ion_density[g] - scratch.electron_density[g]
            pull = coulomb.wave_weights[g] * (density * conjugate(scratch.waves.values[g])).imag
            gradient += pull * row(coulomb.waves.vectors, g)
        energy.particles[particle] += 2.0 * coulomb.charges[particle] * gradient
    diagonal = off_diagonal = 0.0
    for g in range(len(coulomb.wave_weights) - 1, -1, -1):
        square = squared_modulus(coulomb.ion_density[g] - scratch.electron_density[g])
        diagonal += square * row(coulomb.wave_strains, 2 * g)
        off_diagonal += square * row(coulomb.wave_strains, 2 * g + 1)
    energy.strain[0] += diagonal
    energy.strain[1] += off_diagonal


@kernel
def coulomb_energy(
    coulomb: Coulomb, particles: Array, scratch: CoulombScratch, with_adjoint: bool, energy: Adjoint
) -> Real:
    """V = V_real + V_waves + constant. `with_adjoint`, energy += ∂V."""
    total = coulomb.constant + _real_space(coulomb, particles, with_adjoint, energy)
    total += _reciprocal_space(coulomb, particles, scratch)
    if with_adjoint:
        _reciprocal_space_adjoint(coulomb, particles, scratch, energy)
        n_atoms = len(energy.nuclei)
        for atom in range(n_atoms):
            energy.nuclei[atom] += row(coulomb.constant_slopes, atom)
        for part in range(2):
            energy.strain[part] += row(coulomb.constant_slopes, n_atoms + part)
    return total
