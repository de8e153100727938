"""What can be checked in a run file of format version 1, which has no checksums on its frames."""

from __future__ import annotations

import json
from collections.abc import Sequence
from urllib.parse import unquote

import h5py
import numpy as np
from ase.data import chemical_symbols

from qmcforce.store.run_checksums import Table
from qmcforce.store.run_layout import SLOTS, Column, RunLayout
from qmcforce.store.tree import Tree

_SAMPLED = ("energy", "forces", "stress", "bead_energy", "bead_forces", "bead_stress")
_PLACES = ("positions", "whole_step_positions", "bead_positions", "minimum_positions")
# A smaller error bar is the rounding error of an exact zero.
_LEAST_NOISE = 1e-9
# No quantity that is checked comes near this in eV and Å.
_LARGEST_VALUE = 1e30


def layout_of(file: h5py.File) -> RunLayout:
    frames = {unquote(name): file["frames"][name] for name in file["frames"]}
    columns = {name: Column(dataset.dtype, dataset.shape[1:]) for name, dataset in frames.items()}
    lengths = {len(dataset) for dataset in frames.values()} or {0}
    if len(lengths) > 1 or any(column.dtype.kind not in "ifS" for column in columns.values()):
        raise ValueError("the descriptions of its columns disagree")
    first, second = (len(file[slot]) for slot in SLOTS)
    return RunLayout(columns, lengths.pop(), (first, second), closed=first > 0 and second == 0)


def check_header(header: Tree) -> None:
    whole = all(name in header for name in ("options", "settings", "seed")) and header["method"].isalnum()
    if whole and (atoms := header["atoms"]) is not None:
        json.loads(atoms["constraints"])
        whole = _are_elements(atoms["numbers"]) and (atoms["masses"] > 0).all()
    if not whole:
        raise ValueError("its header is not whole")


def is_written(table: Table, count: int) -> np.ndarray:
    """Unused rows are zero."""
    return np.any([_any(values != values.dtype.type(), count) for values in table.values()], axis=0)


def is_plausible(table: Table, rows: Sequence[int]) -> np.ndarray:
    """False for frames that no run can have written. Damage that leaves likely numbers passes."""
    count = len(rows)
    bad = ~is_written(table, count)
    if "step" in table:
        bad |= table["step"] != rows
    for name in table.keys() & _SAMPLED:
        values = table[name]
        bad |= _any((np.abs(values) > _LARGEST_VALUE) | (np.isnan(values) & ("step" in table)), count)
        if (errors := table.get(f"{name}_error")) is not None:
            bad |= _any((errors < 0) | ((values == 0) & (errors > _LEAST_NOISE)), count)
    if "step" in table:
        for name in table.keys() & {*_PLACES, "cell", "momenta"}:
            bad |= _any(~(np.abs(table[name]) < _LARGEST_VALUE), count)
        if "time_fs" in table:
            # Atoms can be at rest, but then have no temperature.
            bad |= ~(table["temperature_K"] >= 0) | (
                (table["temperature_K"] > 0) != _any(table["momenta"], count)
            )
            bad |= (table["time_fs"] > 0) != (table["step"] > 0)
        for name in table.keys() & _PLACES:
            bad |= _any((~table[name].any(axis=-1)).sum(axis=-1) > 1, count)  # two atoms at the origin
    frames = ({name: values[index] for name, values in table.items()} for index in range(count))
    return ~bad & np.array([_is_readable(frame) for frame in frames])


def _is_readable(frame: Table) -> bool:
    try:
        for value in frame.values():
            if value.dtype.kind == "S":
                np.char.decode(value, "utf-8")
        if "failure" not in frame:
            return True
        if not 0 <= frame["frame"] < frame["frames_in_input"]:
            return False
        if frame["failure"]:
            return True
        json.loads(bytes(frame["info"]))
        return int(frame["atom_count"]) > 0 and _are_elements(frame["numbers"][: frame["atom_count"]])
    except (ValueError, KeyError):
        return False


def _are_elements(numbers: np.ndarray) -> bool:
    return bool(((numbers > 0) & (numbers < len(chemical_symbols))).all())


def _any(flags: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(flags.reshape(count, -1).any(axis=1))
