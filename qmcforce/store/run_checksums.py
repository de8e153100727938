"""Telling whole frames from damaged ones, and mending those whose damage has a copy."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from qmcforce.store.run_layout import BYTE, WORD, RunLayout

# One array for each column of a layout, in its order and its type, whose first axis runs over frames.
Table = dict[str, np.ndarray]

# The upper half of every checksum. It tells one from unused space, whose zeros could be a CRC.
_MARK = 1


def checksums_of(table: Table, rows: Sequence[int]) -> np.ndarray:
    """The row's number goes in too, so that a frame is not valid in another's place."""
    frames = _joined(list(table.values()), len(rows))
    sums = [zlib.crc32(frame.data, row) for frame, row in zip(frames, rows, strict=True)]
    return np.array(sums, dtype=WORD) + (_MARK << 32)


def copies_of(table: Table, checksums: np.ndarray, layout: RunLayout) -> np.ndarray:
    """The bytes of COPIES for these frames, one row each."""
    narrow = [table[name] for name, column in layout.columns.items() if column.is_narrow]
    return _joined([*narrow, checksums], len(checksums))


def copied_checksums(copies: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(copies[:, -WORD.itemsize :]).view(WORD)[:, 0]


def is_checksum(words: np.ndarray) -> np.ndarray:
    return words >> 32 == _MARK


def with_copied_values(table: Table, copies: np.ndarray, chosen: np.ndarray, layout: RunLayout) -> Table:
    """`table`, with the narrow quantities of the `chosen` frames taken from their copies."""
    mended, start = dict(table), 0
    for name, column in layout.columns.items():
        if column.is_narrow:
            values = np.ascontiguousarray(copies[chosen, start : start + column.row_bytes])
            mended[name] = table[name].copy()
            mended[name][chosen] = values.view(column.dtype).reshape(-1, *column.shape)
            start += column.row_bytes
    return mended


def _joined(arrays: list[np.ndarray], count: int) -> np.ndarray:
    parts = [np.ascontiguousarray(array).reshape(count, -1).view(BYTE) for array in arrays]
    return np.hstack(parts) if parts else np.zeros((count, 0), BYTE)
