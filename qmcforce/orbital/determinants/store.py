"""One thread's walkers in a hash table, the messages that carry new ones, and their annihilation."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qmcforce.kernels.compiling import EntryPoint, inlined, kernel
from qmcforce.orbital.determinants.bits import copy_key, distance, hashed, rounded

# A message's tag has its column in the lowest bit, then these, its thread, and any excitation.
FROM_INITIATOR, FROM_CORE = 2, 4
_THREAD_SHIFT, _THREAD_MASK, EXCITATION_SHIFT = 4, 4095, 16
# In the place of an index into the deterministic core: an ordinary entry, and one that never changes.
STOCHASTIC, PINNED = -1, -2
_SMALLEST_MESSAGE = 0.01


class Store(NamedTuple):
    keys: np.ndarray  # (room, words)
    weights: np.ndarray  # (room, columns), such as one for each replica
    incoming: np.ndarray  # the same, and zero between steps
    diagonals: np.ndarray  # NaN until it and the next are computed
    projections: np.ndarray  # (room, 2): ⟨trial|D⟩ and ⟨trial|H|D⟩
    roles: np.ndarray
    table: np.ndarray  # 1 + the entry, or 0. Its length is a power of two.
    used: np.ndarray  # (1,) how many entries

    @classmethod
    def zeros(cls, room: int, words: int, columns: int, dtype: Any) -> Store:
        weights, incoming = np.zeros((2, room, columns), dtype)
        described = np.zeros(room), np.zeros((room, 2), dtype), np.zeros(room, np.int32)
        table = np.zeros(1 << (2 * room - 1).bit_length(), np.int32)
        return cls(
            np.zeros((room, words), np.uint64), weights, incoming, *described, table, np.zeros(1, np.int64)
        )


class Mail(NamedTuple):
    """Views of one array of rows, which is sent as it is."""

    rows: np.ndarray  # (room, words + 1 + those of a value)
    tags: np.ndarray
    values: np.ndarray

    @classmethod
    def zeros(cls, room: int, words: int, dtype: np.dtype) -> Mail:
        rows = np.zeros((max(room, 2), words + 1 + dtype.itemsize // 8), np.uint64)
        return cls(rows, rows.view(np.int64)[:, words], rows[:, words + 1 :].view(dtype)[:, 0])


@inlined
def post(mail: Mail, count: int, key: np.ndarray, tag: int, value: Any) -> int:
    """mail[count] = (key, tag, value), unless the value is zero. Returns the new count."""
    if value == 0:
        return count
    copy_key(key, mail.rows[count])
    mail.tags[count], mail.values[count] = tag, value
    return count + 1


@inlined
def post_walker(mail: Mail, count: int, key: np.ndarray, tag: int, value: Any, state: np.ndarray) -> int:
    """The same, with value ← rounded(value), which spares the smallest messages."""
    return post(mail, count, key, tag, rounded(value, _SMALLEST_MESSAGE, state))


@inlined
def slot_of(keys: np.ndarray, table: np.ndarray, key: np.ndarray) -> int:
    """slot = the first from hash(key) on that has this key or is free."""
    slot = hashed(key) & (len(table) - 1)
    while table[slot] and not _equal(keys[table[slot] - 1], key):
        slot = (slot + 1) & (len(table) - 1)
    return slot


@inlined
def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    """first = second? They have equal numbers of electrons."""
    return distance(first, second) == 0


@inlined
def is_for(tag: int, thread: int) -> bool:
    """The tag's thread = this one?"""
    return (tag >> _THREAD_SHIFT) & _THREAD_MASK == thread


@EntryPoint
def annihilate(store: Store, mail: Mail, count: int, thread: int) -> None:
    """incoming[key] += value.

    Only an initiator may reach an empty key, and the core reaches itself exactly.
    """
    words = store.keys.shape[1]
    for message in range(count):
        tag = mail.tags[message]
        if not is_for(tag, thread):
            continue
        key, column = mail.rows[message, :words], tag & 1
        slot = slot_of(store.keys, store.table, key)
        entry = store.table[slot] - 1
        if entry < 0:
            if not tag & FROM_INITIATOR:
                continue
            entry = store.used[0]
            store.table[slot] = store.used[0] = entry + 1
            copy_key(key, store.keys[entry])
            store.diagonals[entry], store.roles[entry] = np.nan, STOCHASTIC
            for own in range(store.weights.shape[1]):
                store.weights[entry, own] = 0
        if store.roles[entry] >= 0:
            if tag & FROM_CORE:
                continue
        elif not tag & FROM_INITIATOR and store.weights[entry, column] == 0:
            continue
        store.incoming[entry, column] += mail.values[message]


@kernel
def compact(store: Store) -> None:
    """store ← its entries that have weight or a role, in their order."""
    count = 0
    for entry in range(store.used[0]):
        if (
            store.roles[entry] == STOCHASTIC
            and store.weights[entry, 0] == 0
            and store.weights[entry, -1] == 0
        ):
            continue
        copy_key(store.keys[entry], store.keys[count])
        store.diagonals[count], store.roles[count] = store.diagonals[entry], store.roles[entry]
        store.weights[count, 0], store.weights[count, -1] = store.weights[entry, 0], store.weights[entry, -1]
        store.projections[count, 0], store.projections[count, 1] = (
            store.projections[entry, 0],
            store.projections[entry, 1],
        )
        count += 1
    store.used[0] = count
    _index(store.keys[:count], store.table)


@kernel
def _index(keys: np.ndarray, table: np.ndarray) -> None:
    """table[slot of key] = 1 + its entry, for different keys."""
    for slot in range(len(table)):
        table[slot] = 0
    for entry in range(len(keys)):
        slot = hashed(keys[entry]) & (len(table) - 1)
        while table[slot]:
            slot = (slot + 1) & (len(table) - 1)
        table[slot] = entry + 1


@EntryPoint
def index_keys(keys: np.ndarray, table: np.ndarray) -> None:
    """table ← that of these keys."""
    _index(keys, table)


@inlined
def _bucket(key: np.ndarray, count: int) -> int:
    """bucket = the hash's high bits, of which a table uses none, scaled to the count."""
    return ((hashed(key) >> 32) * count) >> 31


@EntryPoint
def find_buckets(keys: np.ndarray, count: int, buckets: np.ndarray) -> None:
    """buckets = that of each key."""
    for index in range(len(keys)):
        buckets[index] = _bucket(keys[index], count)


@EntryPoint
def address(
    mail: Mail,
    count: int,
    words: int,
    owners: np.ndarray,
    ranks: np.ndarray,
    totals: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = the messages in the order of their ranks, each tagged with its thread.

    `totals` counts by rank.
    """
    for rank in range(len(totals)):
        totals[rank] = 0
    for message in range(count):
        bucket = _bucket(mail.rows[message, :words], len(owners))
        ranks[message] = owners[bucket, 0]
        mail.tags[message] |= owners[bucket, 1] << _THREAD_SHIFT
        totals[ranks[message]] += 1
    if len(totals) == 1:
        return
    start = 0
    for rank in range(len(totals)):
        totals[rank], start = start, start + totals[rank]
    for message in range(count):
        copy_key(mail.rows[message], out[totals[ranks[message]]])
        totals[ranks[message]] += 1
    for rank in range(len(totals) - 1, 0, -1):
        totals[rank] -= totals[rank - 1]
