"""Determinants as strings of bits of any length, and random numbers.

Bit 2p is orbital p up, and 2p + 1 down.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from qmcforce.kernels.compiling import inlined

_ONE = np.uint64(1)
# SplitMix64's, from Steele, Lea and Flood (2014) with Stafford's mixer 13.
_GAMMA, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def as_key(orbitals: Iterable[int], words: int) -> np.ndarray:
    bits = sum(1 << int(own) for own in orbitals)
    return np.frombuffer(bits.to_bytes(8 * words, "little"), "<u8").copy()


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], context.get_constant(types.boolean, True))

    return types.int64(types.uint64), generate


@inlined
def _mixed(z: np.uint64) -> np.uint64:
    """z ← two rounds of a shift and a product, which spread each bit over all."""
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(state: np.ndarray) -> float:
    """u = the next number of the stream, in [0, 1)."""
    state[0] += _GAMMA
    return np.int64(_mixed(state[0]) >> np.uint64(11)) * 2.0**-53


@inlined
def rounded(value: Any, least: float, state: np.ndarray) -> Any:
    """A value below `least` in size ← that size or zero, so that its mean stays."""
    size = abs(value)
    if size >= least or size == 0:
        return value
    return value * (least / size if uniform(state) * least < size else 0.0)


@inlined
def hashed(key: np.ndarray) -> int:
    """h ← mix(h + word), for each word. It is not negative."""
    total = _GAMMA
    for word in range(len(key)):
        total = _mixed(total + key[word])
    return np.int64(total >> _ONE)  # type: ignore[return-value]


@inlined
def has(key: np.ndarray, orbital: int) -> bool:
    """n_orbital = 1?"""
    return (key[orbital >> 6] >> np.uint64(orbital & 63)) & _ONE == _ONE


@inlined
def flip(key: np.ndarray, orbital: int) -> int:
    """n_orbital ← 1 − n_orbital. Returns how many electrons lie below it."""
    word, bit = orbital >> 6, _ONE << np.uint64(orbital & 63)
    key[word] ^= bit
    below = popcount(key[word] & (bit - _ONE))
    for earlier in range(word):
        below += popcount(key[earlier])
    return below


@inlined
def copy_key(source: np.ndarray, out: np.ndarray) -> None:
    """out = source."""
    for word in range(len(source)):
        out[word] = source[word]


@inlined
def excite(key: np.ndarray, i: int, j: int, a: int, b: int) -> float:
    """key ← b† j a† i key, or a† i key if j is negative. Returns the sign."""
    parity = flip(key, i) + flip(key, a)
    if j >= 0:
        parity += flip(key, j) + flip(key, b)
    return 1.0 - 2.0 * (parity & 1)


@inlined
def distance(first: np.ndarray, second: np.ndarray) -> int:
    """level = the electrons that must move to turn one into the other."""
    count = 0
    for word in range(len(first)):
        count += popcount(first[word] ^ second[word])
    return count >> 1


@inlined
def list_occupied(key: np.ndarray, out: np.ndarray) -> None:
    """out = the orbitals of the key, in order."""
    count = 0
    for word in range(len(key)):
        bits = key[word]
        while bits:
            out[count], bits, count = 64 * word + lowest_bit(bits), bits & (bits - _ONE), count + 1


@inlined
def list_lacking(key: np.ndarray, other: np.ndarray, out: np.ndarray) -> int:
    """out = the orbitals of the key that the other lacks, in order. Returns their number."""
    count = 0
    for word in range(len(key)):
        bits = key[word] & ~other[word]
        while bits:
            out[count], bits, count = 64 * word + lowest_bit(bits), bits & (bits - _ONE), count + 1
    return count
