"""An empty run file, laid out in memory: HDF5 does not survive a full disk, so it never meets one."""

from __future__ import annotations

import dataclasses
import io
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import h5py

from qmcforce.store.hdf5_file import CHECKSUMMED_RECORDS, root_attributes
from qmcforce.store.run_index import RunIndex
from qmcforce.store.run_layout import COPIES, FORMAT_VERSION, INDEX, KIND, RunLayout
from qmcforce.store.tree import Tree, tree_image, write_tree

_PAGE_BYTES = 4096
_LARGEST_NUMBER = 2**63


def build_skeleton(header: Tree, layout: RunLayout) -> tuple[RunIndex, list[tuple[int, bytes]]]:
    """The file's index, and the offset and the bytes of each piece of it that is not zero."""
    # HDF5 calls the sparse file's methods, and Ctrl-C must not raise in those. It raises only in this thread.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_build, header, layout).result()


def _build(header: Tree, layout: RunLayout) -> tuple[RunIndex, list[tuple[int, bytes]]]:
    unknown = _LARGEST_NUMBER
    offsets = dict.fromkeys(layout.datasets(0), unknown)
    index = RunIndex(zlib.compress(tree_image(header)), layout, unknown, offsets, unknown, unknown)
    room = -(-len(index.packed()) // 8) * 8
    memory = _SparseFile()
    with h5py.File(memory, "w", libver=CHECKSUMMED_RECORDS, alignment_interval=8) as file:
        file.attrs.update(root_attributes(KIND, FORMAT_VERSION))
        file.create_group("frames")
        for name, (length, element) in layout.datasets(room).items():
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, (length, *element.shape), element.dtype, dcpl=properties)
            offsets[name] = dataset.id.get_offset() if length else 0
            if name == INDEX:
                write_tree(file.create_group("header", track_order=True), header)
    index = dataclasses.replace(index, room=room, offsets=offsets, file_bytes=memory.size)
    pieces = [(start, memory.bytes_at(start, size)) for start, size in index.record_spans()]
    index = dataclasses.replace(index, records_checksum=zlib.crc32(b"".join(data for _, data in pieces)))
    places = offsets[INDEX], offsets[COPIES] + layout.copy_start(layout.rows)
    return index, pieces + [(place, index.packed()) for place in places]


class _SparseFile(io.RawIOBase):
    """Takes memory only for the pages that are written."""

    def __init__(self) -> None:
        self.size = self._position = 0
        self._pages: dict[int, bytearray] = {}

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        source = memoryview(data).cast("B")
        for page, within, part in _by_page(self._position, len(source)):
            self._pages.setdefault(page, bytearray(_PAGE_BYTES))[within] = source[part]
        self._position += len(source)
        self.size = max(self.size, self._position)
        return len(source)

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        target[:] = self.bytes_at(self._position, len(target))
        self._position += len(target)
        return len(target)

    def bytes_at(self, start: int, size: int) -> bytes:
        empty = bytes(_PAGE_BYTES)
        return b"".join(self._pages.get(page, empty)[within] for page, within, _ in _by_page(start, size))


def _by_page(start: int, size: int) -> Iterator[tuple[int, slice, slice]]:
    """For each page of a stretch: its number, the bytes within it, and the same bytes within the stretch."""
    done = 0
    while done < size:
        page, first = divmod(start + done, _PAGE_BYTES)
        length = min(_PAGE_BYTES - first, size - done)
        yield page, slice(first, first + length), slice(done, done + length)
        done += length
