"""Crystallographic information files."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

from ase import Atoms
from ase.io.cif import CIFBlock, parse_cif

from qmcforce.errors import InputError
from qmcforce.structure.checks import check_atom_count, check_occupancy
from qmcforce.structure.labels import element, set_isotope_masses
from qmcforce.structure.text import number

_NUMERIC_TAG = re.compile(r"_cell_(length_[abc]|angle_(alpha|beta|gamma))|_atom_site_(fract|cartn)_[xyz]")


def read_cif(text: str, name: str) -> Iterator[Atoms]:
    with warnings.catch_warnings():
        # ASE only warns when it drops a row of a loop, and the row may be an atom.
        warnings.filterwarnings("error", message="Wrong number")
        blocks = list(parse_cif(io.BytesIO(text.encode("ascii", "replace"))))
    for block in blocks:
        labels = block.get("_atom_site_type_symbol", block.get("_atom_site_label"))
        if labels is not None:
            yield _structure(block, [str(label) for label in _listed(labels)], name)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _value(entry: Any, where: str) -> float:
    return number(re.sub(r"\(\d+\)$", "", str(entry)), where)  # less its uncertainty


def _structure(block: CIFBlock, labels: list[str], name: str) -> Atoms:
    check_atom_count(len(labels), name)
    tags = dict(block)
    for label, occupancy in zip(labels, _listed(tags.get("_atom_site_occupancy", [])), strict=False):
        if occupancy not in (".", "?"):
            check_occupancy(_value(occupancy, f"{name}, _atom_site_occupancy"), f"{name}: a site of {label}")
    for tag in filter(_NUMERIC_TAG.fullmatch, block):
        values = [_value(entry, f"{name}, {tag}") for entry in _listed(tags[tag])]
        tags[tag] = values[0] if tag.startswith("_cell") else values
    # Left to itself, ASE takes "CL" for carbon.
    tags["_atom_site_type_symbol"] = [element(label, name) for label in labels]
    cleaned = CIFBlock(block.name, tags)
    has_cell = cleaned.get_cell().rank == 3
    if not cleaned.has_structure() or ("_atom_site_fract_x" in tags and not has_cell):
        raise InputError(f"{name}: the atom sites lack coordinates, or fractional ones lack a complete cell")
    atoms = cleaned.get_atoms(fractional_occupancies=False)
    sites = atoms.arrays.get("spacegroup_kinds", range(len(atoms)))
    set_isotope_masses(atoms, [labels[site] for site in sites])
    return atoms
