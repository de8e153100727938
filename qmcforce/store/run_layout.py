"""The layout of a run file, which lets it be filled without touching HDF5's own bookkeeping.

HDF5 does not promise that a file survives a kill during an append. So every dataset here is contiguous and
has its space from the start, and a running job only overwrites bytes inside datasets. When they are
full, a larger file is built beside this one and renamed over it.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

import h5py
import numpy as np

from qmcforce import __version__
from qmcforce.errors import InputError
from qmcforce.store.tree import Tree, _checked_version, write_tree

KIND = "qmcforce-run"
FORMAT_VERSION = 1
SLOTS = ("checkpoints/0", "checkpoints/1")
# A slot starts with four of these: its serial number, its frame count, its length and its checksum.
WORD = np.dtype("<i8")
SLOT_HEADER_BYTES = 4 * WORD.itemsize


class Column(NamedTuple):
    """One quantity of every frame."""

    dtype: np.dtype
    shape: tuple[int, ...]

    @property
    def row_bytes(self) -> int:
        return self.dtype.itemsize * int(np.prod(self.shape))

    def blank(self, rows: int) -> np.ndarray:
        """What frames that lack this quantity hold."""
        filler = {"f": np.nan, "i": -1, "S": b""}[self.dtype.kind]
        return np.full((rows, *self.shape), filler, dtype=self.dtype)


class RunLayout(NamedTuple):
    columns: dict[str, Column]
    rows: int
    slot_bytes: tuple[int, int]


class Checkpoint(NamedTuple):
    serial: int
    frames: int
    image: bytes

    def packed(self) -> bytes:
        words = np.array([self.serial, self.frames, len(self.image)], dtype=WORD).tobytes()
        checksum = zlib.crc32(self.image, zlib.crc32(words))
        return words + np.array(checksum, dtype=WORD).tobytes() + self.image

    @classmethod
    def unpacked(cls, slot: bytes) -> Checkpoint | None:
        """None if the slot is empty, or was being written when the run died."""
        if len(slot) < SLOT_HEADER_BYTES:
            return None
        serial, frames, length, _ = map(int, np.frombuffer(slot, WORD, count=4))
        found = cls(serial, frames, slot[SLOT_HEADER_BYTES : SLOT_HEADER_BYTES + max(length, 0)])
        return found if serial > 0 and slot.startswith(found.packed()) else None


def column_path(name: str) -> str:
    return "frames/" + quote(name, safe=" +")


def build(path: Path, header: Tree, layout: RunLayout) -> None:
    """Write a file with the header, and with room for the rest."""
    _check_space(path, layout)
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update(kind=KIND, format_version=FORMAT_VERSION, qmcforce_version=__version__)
        write_tree(file.create_group("header", track_order=True), header)
        file.create_group("frames")
        _reserve(file, "frame_count", (1,), WORD)
        for name, column in layout.columns.items():
            _reserve(file, column_path(name), (layout.rows, *column.shape), column.dtype)
        for slot, size in zip(SLOTS, layout.slot_bytes, strict=True):
            _reserve(file, slot, (size,), np.dtype("u1"))


def survey(file: h5py.File) -> tuple[RunLayout, dict[str, int]]:
    """The layout of a file, and the byte offset of each dataset that a run fills."""
    frames = {unquote(name): dataset for name, dataset in file["frames"].items()}
    columns = {name: Column(dataset.dtype, dataset.shape[1:]) for name, dataset in frames.items()}
    rows = min((len(dataset) for dataset in frames.values()), default=0)
    paths = ["frame_count", *SLOTS, *map(column_path, columns)]
    layout = RunLayout(columns, rows, (len(file[SLOTS[0]]), len(file[SLOTS[1]])))
    return layout, {path: file[path].id.get_offset() for path in paths}


def is_trimmed(file: h5py.File) -> bool:
    """Whether the writer has closed the file, which leaves it one checkpoint."""
    return len(file[SLOTS[0]]) > 0 and len(file[SLOTS[1]]) == 0


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """A run file, open for reading, with every way in which it can be unfit turned into an InputError."""
    try:
        with open(path, "rb") as raw:
            signature = raw.read(4)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if signature != b"\x89HDF":
        raise InputError(f"{path} is not a {KIND} file: it is {'not HDF5' if signature else 'empty'}")
    try:
        with h5py.File(path, "r", locking=False) as file:
            _checked_version(file, KIND, FORMAT_VERSION)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None


def _reserve(file: h5py.File, name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    file.create_dataset(name, shape, dtype, dcpl=properties)


def _check_space(path: Path, layout: RunLayout) -> None:
    """Meet a full disk here, as a plain OSError: HDF5 does not recover from one."""
    bookkeeping = 2**17 + 2**10 * len(layout.columns)
    frames = layout.rows * sum(column.row_bytes for column in layout.columns.values())
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, bookkeeping + frames + sum(layout.slot_bytes))
        else:
            file.write(bytes(bookkeeping))
