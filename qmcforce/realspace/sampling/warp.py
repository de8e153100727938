"""The space warp: electrons near a nucleus move with it, which removes most of the force's variance.

Nakano et al., JCP 152, 204121 (2020), Eqs. 115–119. Electron i follows nucleus I by the fraction
ω_I = k_I / Σk. Their k = 1/r⁴ is kept for large r, but within a few bond lengths k = Z/r² gives less
variance. In a cell, k fades to a small constant inside the wrapped region.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import kernel
from qmcforce.kernels.lanes import Array, dot, maximum, zeros_for
from qmcforce.structure.images import wrapped
from qmcforce.wavefunctions.adjoint import Adjoint
from qmcforce.wavefunctions.lattice import Lattice, inscribed_radius, wrap

_SQUARED_CROSSOVER = 16.0


class Warp(NamedTuple):
    """k = Z x² / (x + bend) + floor, with x = max(1/r² − limit, 0)."""

    lattice: Lattice
    charges: np.ndarray
    limit: float
    bend: float
    floor: float
    kernels: Array  # (atoms,) scratch
    kernel_gradients: Array


def make_warp(lattice: Lattice, charges: np.ndarray) -> Warp:
    n, limit = len(charges), inscribed_radius(lattice) ** -2
    zeros = zeros_for(lattice.vectors)
    scratch = zeros("real", n), zeros("vector", n)
    return Warp(lattice, charges, limit, 1 / _SQUARED_CROSSOVER, 1.5 * limit / n, *scratch)


def warp_fractions(
    lattice: Lattice, nuclei: np.ndarray, charges: np.ndarray, electrons: np.ndarray
) -> np.ndarray:
    """ω for electrons (..., 3): (..., atoms)."""
    warp, d = make_warp(lattice, charges), wrapped(electrons[..., None, :] - nuclei, lattice.cell)
    x = np.maximum(1 / (d * d).sum(axis=-1) - warp.limit, 0)
    kernels = charges * x * x / (x + warp.bend) + warp.floor
    return kernels / kernels.sum(axis=-1, keepdims=True)


@kernel
def warped_slopes(
    warp: Warp, particles: Array, energy: Adjoint, log: Adjoint, energy_out: Array, log_out: Array
) -> None:
    """Total derivatives of the local energy E and of L = ln(|Ψ| √Jacobian): by each nucleus, then the strain.

    dE/dR_I = ∂E/∂R_I + Σ_i ω_I(r_i) ∇_iE is Eq. 118 of Nakano et al., and
    dL/dR_I = ∂ln|Ψ|/∂R_I + Σ_i (ω_I(r_i) ∇_i ln|Ψ| + ½∇ω_I(r_i)) is Eq. 119. The strain's are copied.
    """
    n_atoms = len(energy.nuclei)
    n_electrons = len(particles) - n_atoms
    for atom in range(n_atoms):
        energy_out[atom], log_out[atom] = energy.nuclei[atom], log.nuclei[atom]
    for part in range(2):
        energy_out[n_atoms + part], log_out[n_atoms + part] = energy.strain[part], log.strain[part]
    for i in range(n_electrons):
        total = total_gradient = 0.0
        for atom in range(n_atoms):
            d = wrap(warp.lattice, particles[i] - particles[n_electrons + atom])
            per_u = 1.0 / dot(d, d)
            x = maximum(0.0, per_u - warp.limit)
            share = x / (x + warp.bend)
            warp.kernels[atom] = warp.charges[atom] * x * share + warp.floor
            warp.kernel_gradients[atom] = 2.0 * warp.charges[atom] * share * (share - 2.0) * per_u * per_u * d
            total += warp.kernels[atom]
            total_gradient += warp.kernel_gradients[atom]
        per_total = 1.0 / total
        for atom in range(n_atoms):
            fraction = warp.kernels[atom] * per_total
            divergence = (warp.kernel_gradients[atom] - fraction * total_gradient) * per_total
            energy_out[atom] += fraction * energy.particles[i]
            log_out[atom] += fraction * log.particles[i] + 0.5 * divergence
