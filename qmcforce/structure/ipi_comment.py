"""The cell and the units that i-PI keeps in the comment line of an XYZ file."""

from __future__ import annotations

import re
import warnings

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell
from ase.units import Bohr

from qmcforce.errors import InputError, QMCWarning
from qmcforce.structure.text import number

_CELL = re.compile(r"CELL[(\[{](abcABC|H|GENH)[)\]}]:(.*)", re.IGNORECASE)
_UNIT = re.compile(r"(\w+)\{(\w*)\}")
_POSITION_KEYS = {"positions", "x_centroid", "x_centroid_even", "x_centroid_odd"}
_OTHER_QUANTITY = re.compile(r"velocities|momenta|forces\w*|[vpf]_centroid\w*|kinetic_\w+")
_ANGSTROMS = {"atomic_unit": Bohr, "bohr": Bohr, "angstrom": 1, "ase": 1, "nanometer": 10, "picometer": 0.01}


def apply_ipi_comment(atoms: Atoms, comment: str, where: str) -> None:
    """Set the cell and convert to Å, if the comment is i-PI's."""
    units = dict(_UNIT.findall(comment))
    for key in filter(_OTHER_QUANTITY.fullmatch, units):
        raise InputError(f"{where}: this i-PI file holds {key}, not positions")
    position_unit = next((unit for key, unit in units.items() if key in _POSITION_KEYS), None)
    cell = _CELL.search(comment)
    if cell is None and position_unit is None:
        return
    atoms.positions *= _in_angstrom(position_unit, "positions", where)
    if cell is not None:
        atoms.cell = _vectors(cell[1].upper(), cell[2].split(), where) * _in_angstrom(
            units.get("cell"), "cell", where
        )
        atoms.pbc = True


def _vectors(form: str, words: list[str], where: str) -> np.ndarray:
    count = 6 if form == "ABCABC" else 9
    if len(words) < count:
        raise InputError(f"{where}: CELL needs {count} numbers, not {len(words)}")
    values = np.array([number(word, where) for word in words[:count]])
    if form == "ABCABC":
        angles = values[3:]
        if not ((values > 0).all() and 2 * angles.max() < angles.sum() < 360):
            raise InputError(f"{where}: the lengths and angles of CELL enclose no volume")
        return cellpar_to_cell(values)
    # H has the lattice vectors in columns, and GENH in rows.
    return values.reshape(3, 3).T if form == "H" else values.reshape(3, 3)


def _in_angstrom(unit: str | None, key: str, where: str) -> float:
    if not unit:
        # i-PI's own input file can override its default, so the XYZ file alone does not settle this.
        warnings.warn(
            f"the i-PI comment line gives no unit for the {key}, so i-PI's default, bohr, is taken; "
            f"add {key}{{angstrom}} or {key}{{atomic_unit}} to it",
            QMCWarning,
            stacklevel=1,
        )
        return Bohr
    if unit.lower() not in _ANGSTROMS:
        raise InputError(f"{where}: unknown length unit {unit!r}; use one of {', '.join(_ANGSTROMS)}")
    return _ANGSTROMS[unit.lower()]
