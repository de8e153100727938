"""Small systems for the orbital-space methods."""

from typing import Any

import numpy as np
from ase import Atoms
from pyscf import fci

from qmcforce.orbital.hamiltonian.active_space import ActiveSpace, Recipe
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity
from qmcforce.settings import Settings
from qmcforce.system import System

# For `chain_of_four` in STO-3G at each β, over all determinants: U, F, and the forces on its first two atoms.
CHAIN_THERMAL = {
    1: (-1.113178, -4.408544, -0.30593, 0.04644),
    2: (-1.542710, -2.876060, -0.18032, 0.03211),
    5: (-2.050529, -2.267699, -0.00271, -0.06160),
}


def bent_water() -> Atoms:
    """It has no symmetry, so that no component of a force vanishes."""
    return Atoms("OHH", [(0, 0, 0.12), (0.02, 0.80, -0.47), (0, -0.73, -0.44)])


def chain_of_four() -> Atoms:
    return Atoms("H4", [(0, 0, z) for z in (0, 0.9, 1.9, 2.8)])


def active_space_of(atoms: Atoms, **settings: Any) -> ActiveSpace:
    chosen = Settings.create(method="afqmc", **settings)
    system = System.from_atoms(atoms, chosen)
    return ActiveSpace.build(system, Recipe.from_settings(system, chosen))


def full_ci(hamiltonian: OrbitalHamiltonian) -> tuple[float, Sensitivity]:
    """PySCF's exact energy, and its derivatives from the exact density matrices."""
    space = hamiltonian.size, hamiltonian.electrons
    integrals = np.tensordot(hamiltonian.vectors, hamiltonian.vectors, (0, 0))
    energy, state = fci.direct_spin1.kernel(hamiltonian.one_body, integrals, *space, tol=1e-14)
    densities = fci.direct_spin1.make_rdm12(state, *space)
    return hamiltonian.constant + energy, Sensitivity.of_densities(hamiltonian, *densities)
