"""Reading a run file, also while a run is writing it."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np
from ase import Atoms
from ase.constraints import dict2constraint
from ase.io.jsonio import decode, encode

from qmcforce.store import run_layout
from qmcforce.store.tree import Tree, read_tree

_CHUNK_FRAMES = 256


@dataclass(frozen=True)
class RecordedRun:
    header: Tree
    frame_count: int
    # One array for each quantity, whose first axis runs over the frames.
    frames: dict[str, np.ndarray]
    # False while the run is going, and after a kill.
    closed: bool

    @property
    def atoms(self) -> Atoms:
        """The structure that the run began with."""
        return atoms_from_tree(self.header["atoms"])


def read_run(
    path: str | os.PathLike[str], names: Iterable[str] | None = None, rows: slice = slice(None)
) -> RecordedRun:
    """The header and the frames complete at this moment: all their quantities, or those in `names`."""
    with run_layout.opened(path) as file:
        count = int(file["frame_count"][0])
        frames = _read_rows(file, slice(*rows.indices(count)), names)
        return RecordedRun(read_tree(file["header"]), count, frames, run_layout.is_trimmed(file))


def iterate_frames(
    path: str | os.PathLike[str], names: Collection[str] | None = None
) -> Iterator[dict[str, Any]]:
    """The frames one by one, in bounded memory."""
    with run_layout.opened(path) as file:
        count = int(file["frame_count"][0])
        for first in range(0, count, _CHUNK_FRAMES):
            last = min(first + _CHUNK_FRAMES, count)
            rows = _read_rows(file, slice(first, last), names)
            for index in range(last - first):
                yield {name: values[index] for name, values in rows.items()}


def atoms_as_tree(atoms: Atoms) -> Tree:
    """All of a structure that bears on a run."""
    return {
        "numbers": atoms.get_atomic_numbers(),
        "positions": atoms.get_positions(),
        "cell": atoms.cell.array.copy(),
        "pbc": atoms.get_pbc(),
        "masses": atoms.get_masses(),
        "momenta": atoms.get_momenta(),
        "initial_charges": atoms.get_initial_charges(),
        "initial_magmoms": atoms.get_initial_magnetic_moments(),
        "constraints": encode([constraint.todict() for constraint in atoms.constraints]),
    }


def atoms_from_tree(tree: Tree) -> Atoms:
    atoms = Atoms(tree["numbers"], tree["positions"], cell=tree["cell"], pbc=tree["pbc"])
    if not np.array_equal(tree["masses"], atoms.get_masses()):
        atoms.set_masses(tree["masses"])
    for name in ("momenta", "initial_charges", "initial_magmoms"):
        if tree[name].any():
            atoms.set_array(name, tree[name])
    atoms.set_constraint([dict2constraint(entry) for entry in decode(tree["constraints"])])
    return atoms


def _read_rows(file: h5py.File, span: slice, names: Iterable[str] | None) -> dict[str, np.ndarray]:
    wanted = None if names is None else set(names)
    rows = {}
    for stored, dataset in file["frames"].items():
        if wanted is None or unquote(stored) in wanted:
            if not 0 <= span.stop <= len(dataset):
                raise ValueError(f"it counts {span.stop} frames, with room for {len(dataset)}")
            values = dataset[span]
            rows[unquote(stored)] = np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values
    return rows
