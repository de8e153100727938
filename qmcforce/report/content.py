"""What a report says, as plain text and pictures. Only `page` knows HTML."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ase import Atoms

from qmcforce.structure.density import mass_density, wigner_seitz_radius

Rows = Sequence[Sequence[str]]


class Table(NamedTuple):
    title: str
    rows: Rows
    heading: Sequence[str] = ()


class Plot(NamedTuple):
    title: str
    caption: str
    svg: bytes


@dataclass
class Report:
    title: str
    status: str
    warnings: list[str] = field(default_factory=list)
    # Text is shown as it is, in type of fixed width.
    results: list[Table | str] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    inputs: list[Table] = field(default_factory=list)


def settings_table(title: str, settings: Mapping[str, Any]) -> Table:
    """Less the settings that were left unset."""
    return Table(title, [(name, str(value)) for name, value in settings.items() if value is not None])


def structure_table(atoms: Atoms, title: str = "Structure") -> Table:
    periodic = ("no", "in one direction", "in two directions", "yes")[atoms.pbc.sum()]
    rows = [("Formula", atoms.get_chemical_formula()), ("Periodic", periodic)]
    if atoms.pbc.all() and atoms.cell.rank == 3:
        rows += [
            ("Cell edges", ", ".join(f"{length:.4f}" for length in atoms.cell.lengths()) + " Å"),
            ("Cell angles", ", ".join(f"{angle:.2f}°" for angle in atoms.cell.angles())),
            ("Density", f"{mass_density(atoms):.4f} g/cm³"),
        ]
        if (atoms.numbers == 1).all():
            rows.append(("r_s", f"{wigner_seitz_radius(atoms.get_volume() / len(atoms)):.4f} bohr"))
    return Table(title, rows)
