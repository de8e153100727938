"""Opening one of qmcforce's HDF5 files, which may be foreign, newer or damaged."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from typing import BinaryIO

import h5py

from qmcforce import __version__
from qmcforce.errors import InputError
from qmcforce.runtime.files import PathLike

# From this version of HDF5's format on, its own records have checksums. Any HDF5 since 2008 reads it.
CHECKSUMMED_RECORDS = ("v108", "v108")
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
_HEAP_HEADER_BYTES = 16
_SEARCHED_BYTES = 2**20


def root_attributes(kind: str, version: int) -> dict[str, str | int]:
    return {"kind": kind, "format_version": version, "qmcforce_version": __version__}


def open_for_reading(path: PathLike) -> BinaryIO:
    try:
        return open(path, "rb", buffering=0)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


@contextlib.contextmanager
def naming_damage(path: PathLike) -> Iterator[None]:
    """h5py raises errors of nearly any type on a damaged file, and so does whatever uses its values."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path} is truncated or damaged: {cause}") from None


def open_hdf5(path: PathLike, kind: str) -> h5py.File:
    """For reading, and without HDF5's lock, which some file systems refuse. `kind` is for the messages."""
    with open_for_reading(path) as raw, naming_damage(path):
        start = os.pread(raw.fileno(), _SEARCHED_BYTES, 0)
        if not start.startswith(_SIGNATURE):
            cause = "not HDF5, or its start is damaged" if start else "empty"
            raise InputError(f"{path} is not a {kind} file: it is {cause}")
        # In a run file only the first heap is its own. Others lie in checkpoints, which a kill may tear.
        if (heap := start.find(_HEAP_SIGNATURE)) >= 0:
            _check_heap(start, heap)
        return h5py.File(path, "r", locking=False)


def check_all_heaps(path: PathLike) -> None:
    """For a file that holds no images of other files."""
    with open_for_reading(path) as raw:
        contents = raw.read()
    for heap in re.finditer(_HEAP_SIGNATURE, contents):
        _check_heap(contents, heap.start())


def check_text_lengths(group: h5py.Group) -> None:
    """HDF5 fills as much memory as a text's stored length says, which damage can make gigabytes."""
    with open_for_reading(group.file.filename) as raw:
        size = os.fstat(raw.fileno()).st_size

        def check(name: str, node: h5py.Group | h5py.Dataset) -> None:
            is_text = isinstance(node, h5py.Dataset) and node.dtype.kind == "O"
            offset = node.id.get_offset() if is_text else None
            if offset and int.from_bytes(os.pread(raw.fileno(), 4, offset), "little") > size:
                raise ValueError(f"its {name} cannot be read")

        group.visititems(check)


def checked_version(file: h5py.File, kind: str, newest_version: int) -> int:
    found = file.attrs.get("kind")
    if not isinstance(found, str) or "format_version" not in file.attrs:
        raise InputError(f"{file.filename} is not a {kind} file: qmcforce did not write it")
    if found != kind:
        raise InputError(f"{file.filename} is a {found} file, not a {kind} file")
    version = int(file.attrs["format_version"])
    refuse_newer(file.filename, version, newest_version)
    return version


def refuse_newer(path: PathLike, version: int, newest_version: int) -> None:
    if version > newest_version:
        raise InputError(
            f"{path} has format version {version}, "
            f"but qmcforce {__version__} reads up to version {newest_version}: upgrade qmcforce"
        )


def _check_heap(contents: bytes, start: int) -> None:
    """The heaps that hold text never have a checksum, and HDF5 spins for ever on an entry of size 0."""

    def word(at: int) -> int:
        return int.from_bytes(contents[at : at + 8], "little")

    at, end = start + _HEAP_HEADER_BYTES, min(start + word(start + 8), len(contents))
    while at + _HEAP_HEADER_BYTES <= end:
        is_free_space, size = contents[at : at + 2] == b"\0\0", word(at + 8)
        if (is_free_space and not size) or size >= 2**48:
            raise ValueError("its text cannot be read")
        at += size if is_free_space else _HEAP_HEADER_BYTES + -(-size // 8) * 8
