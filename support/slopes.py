"""The slope of the energy along a direction: exact for a bare determinant, and as sampled forces give it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Hartree
from pyscf import scf

from qmcforce import meanfield
from qmcforce.settings import Settings
from qmcforce.system import System

_STEP = 0.005  # Å


def determinant_slopes(atoms: Atoms, functional: str, direction: np.ndarray) -> np.ndarray:
    """Of a bare determinant's energy, in eV/Å: as its orbitals follow, and at fixed coefficients."""
    settings = Settings.create()
    field = meanfield.solve(System.from_atoms(atoms, settings), functional)
    ends = []
    for step in (_STEP, -_STEP):
        system = System.from_atoms(Atoms(atoms.symbols, atoms.positions + step * direction), settings)
        followed = meanfield.solve(system, functional, previous=field)
        ends.append([_energy(system, own.orbitals) for own in (followed, field)])
    return np.subtract(*ends) * Hartree / (2 * _STEP)


def sampled_slope(results: Mapping[str, Any], direction: np.ndarray) -> np.ndarray:
    """The slope of the energy that the forces give, and its error."""
    flat = direction.ravel()
    return np.array(
        [-flat @ np.ravel(results["forces"]), np.sqrt(flat @ results["forces_covariance"] @ flat)]
    )


def _energy(system: System, orbitals: np.ndarray) -> float:
    method = scf.uhf.UHF(system.mol)
    occupied = [orbitals[:, :n] for n in (system.n_up, system.n_down)]
    return method.energy_tot(
        np.array([c @ np.linalg.solve(c.T @ method.get_ovlp() @ c, c.T) for c in occupied])
    )
