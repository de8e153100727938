"""A run file's description of itself, by which it is read without trusting HDF5's records.

It is stored twice, near the start and near the end, and found by its signature.
"""

from __future__ import annotations

import json
import os
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcforce.store.run_layout import FORMAT_VERSION, Column, RunLayout

_SIGNATURE = b"\x89qmcforce-run-index\n"
# The length and the checksum of the rest: a line of JSON, and then the header.
_PREFIX = struct.Struct("<II")
_BODY_START = len(_SIGNATURE) + _PREFIX.size
_START_BYTES, _END_BYTES = 2**16, 2**24


@dataclass(frozen=True)
class RunIndex:
    # A compressed image of the header's tree.
    header: bytes
    layout: RunLayout
    # The room for each copy of this index.
    room: int
    offsets: dict[str, int]
    file_bytes: int
    # Of all the bytes outside the datasets that a run fills.
    records_checksum: int
    version: int = FORMAT_VERSION

    @cached_property
    def datasets(self) -> dict[str, tuple[int, Column]]:
        return self.layout.datasets(self.room)

    def packed(self) -> bytes:
        columns = {name: (column.dtype.str, column.shape) for name, column in self.layout.columns.items()}
        plain = ("version", "room", "offsets", "file_bytes", "records_checksum")
        fields = {name: getattr(self, name) for name in plain} | {"layout": [columns, *self.layout[1:]]}
        body = json.dumps(fields).encode() + b"\n" + self.header
        return _SIGNATURE + _PREFIX.pack(len(body), zlib.crc32(body)) + body

    def record_spans(self) -> Iterator[tuple[int, int]]:
        """The start and the length of each stretch that HDF5 wrote."""
        filled = [
            (self.offsets[name], length * element.row_bytes)
            for name, (length, element) in self.datasets.items()
            if length
        ]
        at = 0
        for start, size in [*sorted(filled), (self.file_bytes, 0)]:
            if start > at:
                yield at, start - at
            at = start + size

    def read(self, descriptor: int, name: str, first: int, last: int) -> np.ndarray:
        """Rows of a dataset."""
        element = self.datasets[name][1]
        start, size = self.offsets[name] + first * element.row_bytes, (last - first) * element.row_bytes
        values = np.frombuffer(_read(descriptor, start, size), element.dtype)
        return values.reshape(last - first, *element.shape)

    def records_are_whole(self, descriptor: int) -> bool:
        records = b"".join(_read(descriptor, *span) for span in self.record_spans())
        return zlib.crc32(records) == self.records_checksum


def find_index(descriptor: int) -> RunIndex | None:
    """The first whole copy. None for a file of version 1, of a later version, or of another kind."""
    size = os.fstat(descriptor).st_size
    for start, length in ((0, _START_BYTES), (max(size - _END_BYTES, 0), _END_BYTES)):
        for match in re.finditer(_SIGNATURE, os.pread(descriptor, min(length, size), start)):
            body_bytes = int.from_bytes(_read(descriptor, start + match.end(), 4), "little")
            packed = _read(descriptor, start + match.start(), _BODY_START + min(body_bytes, _END_BYTES))
            if (index := unpack_index(packed)) is not None:
                return index
    return None


def unpack_index(packed: bytes) -> RunIndex | None:
    length, checksum = _PREFIX.unpack_from(packed.ljust(_BODY_START), len(_SIGNATURE))
    body = packed[_BODY_START : _BODY_START + length]
    if not body or zlib.crc32(body) != checksum:
        return None
    line, _, header = body.partition(b"\n")
    fields = json.loads(line)
    if fields["version"] != FORMAT_VERSION:
        return None
    described, rows, slot_bytes, closed = fields.pop("layout")
    columns = {name: Column(np.dtype(dtype), tuple(shape)) for name, (dtype, shape) in described.items()}
    return RunIndex(header, RunLayout(columns, rows, tuple(slot_bytes), closed), **fields)


def _read(descriptor: int, start: int, size: int) -> bytes:
    """Short only at the end of the file."""
    data = b""
    while len(data) < size and (more := os.pread(descriptor, size - len(data), start + len(data))):
        data += more
    return data
