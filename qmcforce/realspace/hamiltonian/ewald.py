"""Set up the Coulomb sum: the Ewald split, and the part that depends on the nuclei alone.

See Foulkes et al., RMP 73, 33 (2001), Sec. VIII B. A net charge gets a uniform neutralising background.
A slab or a wire takes its waves from a `CoulombBox`, and must be neutral. Its sum is exact while no two
particles are further apart, across it, than the nuclei are plus twice the `margin`.
"""

from __future__ import annotations

import numpy as np

from qmcforce.estimates.slopes import Slopes
from qmcforce.kernels.lanes import DOUBLE, SINGLE, Precision, zeros_for
from qmcforce.realspace.hamiltonian.coulomb import Coulomb, CoulombScratch
from qmcforce.structure.coulomb import CoulombBox
from qmcforce.structure.images import measure_of, open_directions, periodic_strains
from qmcforce.structure.pair_sums import screened_pairs
from qmcforce.wavefunctions.lattice import Lattice, folded_images, images_within, make_lattice
from qmcforce.wavefunctions.plane_waves import half_space_indices, make_plane_waves, make_wave_scratch

# Both sums end where their terms have fallen to erfc of this: 2e-9 or 4e-7 of the bare interaction.
_DECAYS = {DOUBLE: 4.25, SINGLE: 3.6}
# The time for one real-space image of one pair, in units of that for one wave at one particle.
_PAIR_COST = 4.0
# The longest real-space range that is tried, over the cell's size, by its periodic directions.
_LONGEST_REACH = {1: 12.0, 2: 5.0, 3: 2.5}


def make_coulomb(
    lattice: Lattice,
    positions: np.ndarray,
    charges: np.ndarray,
    n_electrons: int,
    precision: Precision = DOUBLE,
    margin: float = 0.0,
) -> Coulomb:
    all_charges, decay = np.concatenate([-np.ones(n_electrons), charges]), _DECAYS[precision]
    reach, box, waves = np.inf, None, make_plane_waves(lattice, np.zeros((0, 3)))
    if lattice.periodic:
        across = positions @ open_directions(lattice.vectors).T
        width = np.linalg.norm(np.ptp(across, axis=0)) + 2 * margin
        reach = _cheapest_reach(lattice, width, n_electrons, len(charges), decay)
        box = CoulombBox(lattice.vectors, width + reach)
        whole = make_lattice(box.vectors)
        waves = make_plane_waves(whole, half_space_indices(whole, 2 * decay**2 / reach))
    kappa = decay / reach
    # Each electron meets its own images, just as a nucleus does.
    products = np.outer(charges, charges)
    products[0, 0] += n_electrons
    constant, slopes, strain = screened_pairs(
        lattice.cell, images_within(lattice, reach), kappa, positions, products
    )
    weights, wave_strains = np.zeros(0), np.zeros((0, 3))
    if box is not None:
        weights, wave_strains = _wave_weights(box, waves.vectors, kappa)
        uniform = -np.pi / kappa**2 if box.has_background else box.transform(np.zeros((1, 3)))[0][0]
        background = uniform * all_charges.sum() ** 2 / (2 * box.volume)
        constant += background - kappa / np.sqrt(np.pi) * (all_charges**2).sum()
        strain -= background * np.eye(3)
    return Coulomb(
        lattice=lattice,
        n_electrons=n_electrons,
        charges=all_charges,
        kappa=float(kappa),
        image_indices=folded_images(lattice, reach)[0],
        waves=waves,
        wave_weights=weights,
        wave_strains=wave_strains,
        ion_density=np.exp(1j * waves.vectors @ positions.T) @ charges,
        constant=float(constant),
        constant_slopes=np.vstack([slopes, np.diag(strain), 2 * strain[[1, 0, 0], [2, 2, 1]]]),
    )


def nuclear_repulsion(lattice: Lattice, positions: np.ndarray, charges: np.ndarray) -> Slopes:
    """The energy with no electrons at all."""
    ions = make_coulomb(lattice, positions, charges, 0)
    squares = np.abs(ions.ion_density) ** 2
    pulls = np.exp(1j * positions @ ions.waves.vectors.T) * ions.wave_weights * ions.ion_density.conj()
    strain = squares @ ions.wave_strains.reshape(-1, 6) + ions.constant_slopes[-2:].ravel()
    return Slopes(
        float(squares @ ions.wave_weights + ions.constant),
        ions.constant_slopes[:-2] - 2 * charges[:, None] * pulls.imag @ ions.waves.vectors,
        strain @ periodic_strains(lattice.vectors) if lattice.periodic else strain,
    )


def make_coulomb_scratch(coulomb: Coulomb) -> CoulombScratch:
    zeros = zeros_for(coulomb.charges)
    return CoulombScratch(make_wave_scratch(coulomb.waves), zeros("complex", len(coulomb.wave_weights)))


def _wave_weights(box: CoulombBox, wavevectors: np.ndarray, kappa: float) -> tuple[np.ndarray, np.ndarray]:
    """With their slopes by the strain, of which only the periodic part means anything."""
    values, slopes = box.transform(wavevectors)
    damping = np.exp(-(wavevectors**2).sum(axis=1) / (4 * kappa**2)) / box.volume
    pulled = -2 * (damping * (slopes - values / (4 * kappa**2)))[:, None] * wavevectors
    diagonal = wavevectors * pulled - (damping * values)[:, None]
    strains = np.hstack([diagonal, 2 * wavevectors[:, [1, 0, 0]] * pulled[:, [2, 2, 1]]])
    return damping * values, np.ascontiguousarray(strains).reshape(-1, 3)


def _cheapest_reach(lattice: Lattice, width: float, n_electrons: int, n_atoms: int, decay: float) -> float:
    """The real-space range with the least total work. That is just short of where an image comes in."""
    measure, dimensions = measure_of(lattice.vectors), lattice.dimensions
    reaches = folded_images(lattice, _LONGEST_REACH[dimensions] * measure ** (1 / dimensions))[1][1:]
    n_images, volumes = 1 + np.arange(len(reaches)), measure * (2 * (width + reaches)) ** (3 - dimensions)
    n_waves = volumes * (2 * decay**2 / reaches) ** 3 / (12 * np.pi**2)
    n_pairs = n_electrons * (n_electrons / 2 + n_atoms)
    work = _PAIR_COST * n_pairs * n_images + (2 * n_electrons + n_atoms) * n_waves
    return float(reaches[np.argmin(work)]) * (1 - 1e-9)
