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


def is_trexio(path: str | os.PathLike[str]) -> bool:
    """An HDF5 file or a folder of text files, with some of TREXIO's groups. This needs no library."""
    if os.path.isdir(path):
        return any(Path(path, f"{group}.txt").is_file() for group in _GROUPS)
    if not os.path.isfile(path):
        return False
    try:
        with h5py.File(path, "r") as file:
            return "kind" not in file.attrs and any(group in file for group in _GROUPS)
    except (OSError, RuntimeError, KeyError):
        return False
