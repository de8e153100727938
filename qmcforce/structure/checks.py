"""Checks on a structure that hold whatever its format."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import get_distances
from ase.units import Bohr

from qmcforce.errors import InputError

MAX_ATOMS = 2000

_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
# Half of H2's bond. ASE's covalent radius, fitted to bonds with heavier atoms, is 0.31.
_HYDROGEN_RADIUS = 0.37
# Bond lengths over the sum of the covalent radii, from triple bonds to ionic ones.
_BOND_RATIOS = (0.75, 1.25)
_ATOMS_INSPECTED = 16


def check_atom_count(count: int, where: str) -> None:
    if count < 1:
        raise InputError(f"{where}: there are no atoms")
    if count > MAX_ATOMS:
        raise InputError(f"{where}: {count} atoms is more than the limit of {MAX_ATOMS}")


def check_occupancy(occupancy: float, where: str) -> None:
    if not abs(occupancy - 1) < 1e-3:
        raise InputError(
            f"{where} has a partial occupancy of {occupancy:g}; "
            "choose one ordered arrangement, with every site full"
        )


def looks_like_bohr(atoms: Atoms) -> bool:
    """Whether no atom has a bonded neighbour, though each would have one if the numbers were bohr."""
    finite = np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell[:]).all()
    if len(atoms) < 2 or not finite or np.isin(atoms.numbers, _NOBLE_GASES).any():
        return False
    # Atomic hydrogen in a cell has such distances in earnest.
    if atoms.pbc.any() and ((atoms.numbers == 1).all() or atoms.cell.volume < 1e-6):
        return False
    radii = np.where(atoms.numbers == 1, _HYDROGEN_RADIUS, covalent_radii[atoms.numbers])
    for index in range(min(len(atoms), _ATOMS_INSPECTED)):
        distances = get_distances(atoms.positions[index], atoms.positions, atoms.cell, atoms.pbc)[1][0]
        nearest = np.delete(distances / (radii + radii[index]), index).min()
        if not _BOND_RATIOS[0] < nearest * Bohr < _BOND_RATIOS[1]:
            return False
    return True
