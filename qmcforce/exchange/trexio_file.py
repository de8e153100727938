"""Recognise a TREXIO file, and load the optional library that reads and writes it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import h5py

from qmcforce.errors import InputError

HDF5_SUFFIXES = (".h5", ".hdf5")
_GROUPS = ("metadata", "nucleus", "basis", "ao", "mo")


def library() -> Any:
    try:
        import trexio
    except ImportError:
        raise InputError("TREXIO files need the trexio library: run `pip install trexio`") from None
    return trexio


def stored_groups(path: str | os.PathLike[str]) -> set[str]:
    """The groups of an HDF5 file that is not qmcforce's own, or the text files of a folder."""
    if os.path.isdir(path):
        return {entry.stem for entry in Path(path).glob("*.txt")}
    if not os.path.isfile(path):
        return set()
    try:
        with h5py.File(path, "r", locking=False) as file:
            return set() if "kind" in file.attrs else set(file)
    except (OSError, RuntimeError, KeyError):
        return set()


def is_trexio(path: str | os.PathLike[str]) -> bool:
    """This needs no library."""
    return not stored_groups(path).isdisjoint(_GROUPS)
