"""The radial parts of semilocal pseudopotentials, and which nuclei each electron is close to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import (
    Array,
    Real,
    any_lane,
    clear,
    dot,
    exp,
    row,
    splat,
    sqrt,
    vector,
    where,
)
from qmcforce.wavefunctions.adjoint import Adjoint, add_from_nucleus
from qmcforce.wavefunctions.lattice import Lattice, wrap


class Pseudopotential(NamedTuple):
    """A site is one periodic image of one atom with a pseudopotential."""

    lattice: Lattice
    site_atoms: np.ndarray  # (sites,)
    translations: np.ndarray  # (sites, 3)
    reaches: np.ndarray  # (atoms, 2) squared ranges of the whole, and of the non-local part
    channels: np.ndarray  # (atoms, channels + 1) bounds in `terms`: the local channel, then l = 0, 1, …
    terms: np.ndarray  # (terms, 3) n, α and c of c r^(n − 1) exp(−α r²)
    points: np.ndarray  # (points, 3) the quadrature rule
    # Where a projection cannot hop, it keeps a potential instead. That may ignore the Jastrow factor.
    determinant_locality: bool = False


class Spheres(NamedTuple):
    """For each electron, the spheres to integrate over. A slot may hold a different nucleus in each lane."""

    counts: np.ndarray  # (electrons,) slots in use
    atoms: Array  # (electrons, slots)
    displacements: Array  # (electrons, slots) from the nucleus to the electron
    strengths: Array  # (electrons, slots, l) v_l(r); zero in a lane that does not use the slot
    slopes: Array  # (electrons, slots, l) v_l′(r)
    jastrow_ratios: Array  # (electrons, slots, points) kept for the reverse sweep


@inlined
def _channel(potential: Pseudopotential, atom: int, channel: int, r: Real) -> tuple[Real, Real]:
    """v(r) = Σ c r^(n − 1) exp(−α r²), and dv/dr, for whole n ≥ 0."""
    value = slope = 0.0
    per_r = 1.0 / r
    for k in range(potential.channels[atom, channel], potential.channels[atom, channel + 1]):
        n, alpha = potential.terms[k, 0], potential.terms[k, 1]
        term = potential.terms[k, 2] * exp(-alpha * r * r) * per_r
        for _ in range(int(n)):
            term *= r
        value += term
        slope += term * ((n - 1.0) * per_r - 2.0 * alpha * r)
    return value, slope


@kernel
def local_part(potential: Pseudopotential, particles: Array, spheres: Spheres, energy: Adjoint) -> Real:
    """V = Σ_i Σ_sites v_local(|r_i − R_site|) within its reach, and energy += ∂V. Also fills `spheres`."""
    total = 0.0
    n_electrons = len(spheres.counts)
    for i in range(n_electrons):
        used, filled = 0, splat(0.0, particles)
        for site in range(len(potential.site_atoms)):
            atom = potential.site_atoms[site]
            d = wrap(potential.lattice, particles[i] - particles[n_electrons + atom]) - row(
                potential.translations, site
            )
            u = dot(d, d)
            near, inside = u < potential.reaches[atom, 0], u < potential.reaches[atom, 1]
            if not any_lane(near):
                continue
            r = sqrt(u)
            value, slope = _channel(potential, atom, 0, r)
            total += where(near, value, 0.0)
            gradient = where(near, slope / r, 0.0) * d
            energy.particles[i] += gradient
            add_from_nucleus(energy, atom, d, gradient)
            if any_lane(inside & (filled == used)):
                spheres.displacements[i, used] = vector(splat(1.0, particles), 0.0, 0.0)
                clear(spheres.strengths[i, used])
                clear(spheres.slopes[i, used])
                used += 1
            for slot in range(used):
                here = inside & (filled == slot)
                if any_lane(here):
                    spheres.atoms[i, slot] = where(here, atom, spheres.atoms[i, slot])
                    spheres.displacements[i, slot] = where(here, d, spheres.displacements[i, slot])
                    for l in range(spheres.strengths.shape[2]):
                        value, slope = _channel(potential, atom, l + 1, r)
                        spheres.strengths[i, slot, l] = where(here, value, spheres.strengths[i, slot, l])
                        spheres.slopes[i, slot, l] = where(here, slope, spheres.slopes[i, slot, l])
            filled += where(inside, 1.0, 0.0)
        spheres.counts[i] = used
    return total
