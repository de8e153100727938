"""A run file of any version, open for reading. It hands out whole frames only, and notes what is not."""

from __future__ import annotations

import contextlib
import os
import zlib
from collections.abc import Callable, Iterator
from functools import partial

import h5py
import numpy as np

from qmcforce.errors import InputError
from qmcforce.runtime.files import PathLike
from qmcforce.store import hdf5_file, run_checksums, run_version_one
from qmcforce.store.hdf5_file import naming_damage
from qmcforce.store.run_checksums import Table
from qmcforce.store.run_index import RunIndex, find_index, unpack_index
from qmcforce.store.run_layout import (
    CHECKSUMS,
    COPIES,
    COUNT,
    FORMAT_VERSION,
    INDEX,
    KIND,
    SLOTS,
    Checkpoint,
    RunLayout,
    column_path,
)
from qmcforce.store.tree import Tree, read_tree, tree_from_image

# The rows `first` to `last` of a dataset.
ReadRows = Callable[[str, int, int], np.ndarray]

_CHUNK_BYTES = 2**21
_MOST_RANGES_SHOWN = 5


class StoredRun:
    """`count` includes damaged frames. `lost` and `damage` cover the frames that have been read so far."""

    def __init__(self, path: PathLike, header: Tree, layout: RunLayout, read: ReadRows) -> None:
        self.header, self.layout = header, layout
        self.count = 0
        self.lost: set[int] = set()
        # If the file is exactly as this version lays it out.
        self.index: RunIndex | None = None
        self._path, self._read = path, read
        self._faults: dict[str, None] = {}

    @property
    def damage(self) -> str:
        """In words, or empty."""
        lost = f"{len(self.lost)} of its {self.count} frames are lost (rows {_ranges(self.lost)})"
        return "; ".join([lost] * bool(self.lost) + list(self._faults))

    def note(self, fault: str) -> None:
        self._faults[fault] = None

    def whole_frames(self, rows: range) -> Iterator[tuple[np.ndarray, Table]]:
        """In pieces of bounded size: the numbers of those `rows` that are whole, and their quantities."""
        for chunk in self._chunks(rows):
            with naming_damage(self._path):
                table, whole = self._checked(self._table(chunk), chunk)
            numbers = np.array(chunk)
            self.lost.update(numbers[~whole].tolist())
            if whole.any():
                yield numbers[whole], {name: values[whole] for name, values in table.items()}

    def checkpoints(self) -> list[Checkpoint]:
        """The whole ones."""
        with naming_damage(self._path):
            slots = zip(SLOTS, self.layout.slot_bytes, strict=True)
            found = [Checkpoint.unpacked(self._read(slot, 0, size).tobytes()) for slot, size in slots]
        return [checkpoint for checkpoint in found if checkpoint]

    def count_frames(self) -> None:
        """The stored count has no checksum, so it is held against the rows."""
        stated, rows = self._stated_count(), self.layout.rows
        self.count = rows if self.layout.closed else self._written_rows(stated if 0 <= stated <= rows else 0)
        # A running job has gone on meanwhile, and it counts a frame just after writing it.
        lag = 0 if self.layout.closed else 1
        if stated != self.count and not self.count - lag <= self._stated_count() <= rows:
            self.note("its frame count was wrong, and is taken from the frames")

    def _stated_count(self) -> int:
        return int(self._read(COUNT, 0, 1)[0])

    def _written_rows(self, stated: int) -> int:
        """A frame's checksum is written after the frame, so a row that has one was complete."""

        def marked(rows: range) -> np.ndarray:
            stored, copies = self._checksums_and_copies(rows)
            return np.any(
                run_checksums.is_checksum(np.array([stored, run_checksums.copied_checksums(copies)])), 0
            )

        if stated == self.layout.rows or (stated and not marked(range(stated, stated + 1)).any()):
            return stated
        return self._end_of(marked, stated)

    def _end_of(self, is_used: Callable[[range], np.ndarray], first: int) -> int:
        end = first
        for chunk in self._chunks(range(first, self.layout.rows)):
            if (used := np.flatnonzero(is_used(chunk))).size:
                end = chunk[int(used[-1])] + 1
        return end

    def _checked(self, table: Table, rows: range) -> tuple[Table, np.ndarray]:
        stored, copies = self._checksums_and_copies(rows)

        def is_whole(candidate: Table) -> np.ndarray:
            found = run_checksums.checksums_of(candidate, rows)
            return (found == stored) | (found == run_checksums.copied_checksums(copies))

        whole = is_whole(table)
        if whole.all():
            return table, whole
        table = run_checksums.with_copied_values(table, copies, ~whole, self.layout)
        mended = is_whole(table)
        if (mended & ~whole).any():
            self.note("some values were wrong, and are taken from their copies")
        return table, mended

    def _checksums_and_copies(self, rows: range) -> tuple[np.ndarray, np.ndarray]:
        first, last, layout = rows[0], rows[-1] + 1, self.layout
        copies = self._read(COPIES, layout.copy_start(first), layout.copy_start(last))
        return self._read(CHECKSUMS, first, last)[:: rows.step], copies.reshape(last - first, -1)[
            :: rows.step
        ]

    def _table(self, rows: range) -> Table:
        first, last = rows[0], rows[-1] + 1
        return {
            name: self._read(column_path(name), first, last)[:: rows.step] for name in self.layout.columns
        }

    def _chunks(self, rows: range) -> Iterator[range]:
        row_bytes = sum(column.row_bytes for column in self.layout.columns.values())
        length = max(1, _CHUNK_BYTES // max(row_bytes * rows.step, 1))
        return (rows[first : first + length] for first in range(0, len(rows), length))


class _VersionOneRun(StoredRun):
    def _written_rows(self, stated: int) -> int:
        if stated:
            return stated
        written = self._end_of(lambda rows: run_version_one.is_written(self._table(rows), len(rows)), 0)
        # The last row may be half written, unless a checkpoint followed it.
        return max(written - 1, 0, *(checkpoint.frames for checkpoint in self.checkpoints()))

    def _checked(self, table: Table, rows: range) -> tuple[Table, np.ndarray]:
        plausible = run_version_one.is_plausible(table, rows)
        if not plausible.all():
            self.note("format version 1 has no checksums, so other frames may be wrong too")
        return table, plausible


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[StoredRun]:
    """Every way in which the file can be unfit is an InputError."""
    with contextlib.ExitStack() as stack:
        descriptor = stack.enter_context(hdf5_file.open_for_reading(path)).fileno()
        with naming_damage(path):
            index = find_index(descriptor)
            if index is not None and index.file_bytes == os.fstat(descriptor).st_size:
                run = _through_index(path, descriptor, index)
            else:
                run = _through_hdf5(path, stack.enter_context(hdf5_file.open_hdf5(path, KIND)))
            run.count_frames()
        yield run


def kind_of(path: PathLike) -> str | None:
    """What any file of qmcforce says that it is. None if that cannot be told."""
    with contextlib.suppress(InputError), hdf5_file.open_for_reading(path) as raw, naming_damage(path):
        if find_index(raw.fileno()) is not None:
            return KIND
        with hdf5_file.open_hdf5(path, KIND) as file:
            return kind if isinstance(kind := file.attrs.get("kind"), str) else None
    return None


def _through_index(path: PathLike, descriptor: int, index: RunIndex) -> StoredRun:
    run = StoredRun(path, _header(index), index.layout, partial(index.read, descriptor))
    if index.records_are_whole(descriptor):
        run.index = index
        return run
    run.note("HDF5's own records have changed, so other programs may fail on it")
    version = FORMAT_VERSION
    # The way to this number leads only through records that have checksums, so HDF5 is safe on it.
    with contextlib.suppress(Exception), h5py.File(path, "r", locking=False) as file:
        version = int(file.attrs["format_version"])
    hdf5_file.refuse_newer(path, version, FORMAT_VERSION)
    return run


def _through_hdf5(path: PathLike, file: h5py.File) -> StoredRun:
    """For version 1, and for a file in which another program has moved the datasets."""

    def read(name: str, first: int, last: int) -> np.ndarray:
        return file[name][first:last]

    if hdf5_file.checked_version(file, KIND, FORMAT_VERSION) == 1:
        hdf5_file.check_text_lengths(file["header"])
        header = read_tree(file["header"])
        run_version_one.check_header(header)
        return _VersionOneRun(path, header, run_version_one.layout_of(file), read)
    if (index := unpack_index(file[INDEX][()].tobytes())) is None:
        raise ValueError("its index cannot be read")
    return StoredRun(path, _header(index), index.layout, read)


def _header(index: RunIndex) -> Tree:
    return tree_from_image(zlib.decompress(index.header))


def _ranges(rows: set[int]) -> str:
    ends = zip(
        sorted(rows - {row + 1 for row in rows}), sorted(rows - {row - 1 for row in rows}), strict=True
    )
    ranges = [str(first) if first == last else f"{first} to {last}" for first, last in ends]
    return ", ".join(ranges[:_MOST_RANGES_SHOWN] + ["..."] * (len(ranges) > _MOST_RANGES_SHOWN))
