"""The STRUCTURE of a subcommand."""

from __future__ import annotations

import argparse
import os
from typing import TYPE_CHECKING, Any

from qmcforce.errors import InputError

if TYPE_CHECKING:
    from ase import Atoms


def add_structure_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "structure",
        metavar="STRUCTURE",
        help="a file that ASE reads, a TREXIO file, pw.x's PREFIX.save, or a molecule such as H2O",
    )


def structure_argument(name: str, keywords: dict[str, Any]) -> Atoms:
    """Another program's output gives the geometry, and the wavefunction too unless `keywords` name one."""
    from qmcforce.exchange.espresso import is_espresso, read_supercell
    from qmcforce.exchange.trexio_file import HDF5_SUFFIXES, is_trexio
    from qmcforce.structure.reading import read_structure

    if is_trexio(name) or is_espresso(name):
        from qmcforce.exchange.sources import naming
        from qmcforce.exchange.trexio_reader import read_atoms

        keywords.setdefault("wavefunction", name)
        with naming(name):
            return read_supercell(name) if is_espresso(name) else read_atoms(name)
    try:
        return read_structure(name)
    except InputError as error:
        if os.path.isfile(name) and name.lower().endswith((*HDF5_SUFFIXES, ".trexio")):
            raise InputError(f"{name} is not a TREXIO file, or is damaged, and {error}") from None
        raise
