"""Density matrices between two vectors, or of a thermal state. They are summed over spin, and real."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qmcforce.kernels.compiling import EntryPoint, inlined, kernel
from qmcforce.orbital.determinants.bits import copy_key, distance, excite, list_occupied
from qmcforce.orbital.determinants.elements import Scratch, connection
from qmcforce.orbital.determinants.generators import Generator, draw, probability
from qmcforce.orbital.determinants.store import EXCITATION_SHIFT, Mail, Store, is_for, post, slot_of

_BITS, _MASK = 12, 4095


class Densities(NamedTuple):
    trace: np.ndarray  # (1,)
    one: np.ndarray
    two: np.ndarray  # with the energy ½ Σ two_pqrs (pq|rs). Its two pairs are not yet made symmetric.

    @classmethod
    def zeros(cls, size: int) -> Densities:
        return cls(np.zeros(1), np.zeros((size,) * 2), np.zeros((size,) * 4))


@kernel
def add_term(
    out: Densities, key: np.ndarray, i: int, j: int, a: int, b: int, weight: float, scratch: Scratch
) -> None:
    """out += weight × the derivative of `coupling` by the integrals, or of `diagonal` if i < 0."""
    occupied, p, q = scratch.others, a >> 1, i >> 1
    if j >= 0:
        out.two[p, q, b >> 1, j >> 1] += 2 * weight * ((a ^ i) & 1 == 0)
        out.two[p, j >> 1, b >> 1, q] -= 2 * weight * ((a ^ j) & 1 == 0)
        return
    list_occupied(key, occupied)
    if i >= 0:
        out.one[p, q] += weight
        for index in range(len(occupied)):
            k = occupied[index]
            if k != i and k != a:
                out.two[p, q, k >> 1, k >> 1] += 2 * weight
                out.two[p, k >> 1, k >> 1, q] -= 2 * weight * ((k ^ i) & 1 == 0)
        return
    out.trace[0] += weight
    for index in range(len(occupied)):
        p = occupied[index] >> 1
        out.one[p, p] += weight
        for other in range(index):
            q = occupied[other] >> 1
            out.two[p, p, q, q] += 2 * weight
            out.two[p, q, q, p] -= 2 * weight * ((occupied[index] ^ occupied[other]) & 1 == 0)


@inlined
def probe_tag(column: int, i: int, j: int, a: int, b: int) -> int:
    """tag = the column that the probe meets, and its excitation."""
    return (
        column
        | ((i + 1) | (j + 1) << _BITS | (a + 1) << 2 * _BITS | (b + 1) << 3 * _BITS) << EXCITATION_SHIFT
    )


@kernel
def post_exact_probes(
    reference: np.ndarray, key: np.ndarray, weight: Any, column: int, scratch: Scratch, mail: Mail, count: int
) -> int:
    """mail += the key's terms with itself and with the reference, which are too large to sample."""
    count = post(mail, count, key, probe_tag(column, -1, -1, -1, -1), weight)
    if 0 < distance(key, reference) <= 2:
        i, j, a, b, sign = connection(reference, key, scratch)
        count = post(mail, count, reference, probe_tag(column, i, j, a, b), sign * weight)
    return count


@kernel
def post_random_probe(
    generator: Generator,
    reference: np.ndarray,
    key: np.ndarray,
    weight: Any,
    column: int,
    scratch: Scratch,
    mail: Mail,
    count: int,
) -> int:
    """mail += one other term, times weight/p. `scratch.occupied` must be the key's."""
    i, j, a, b = draw(generator, key, scratch.occupied, scratch.random)
    if i < 0:
        return count
    copy_key(key, scratch.key)
    value = (
        weight * excite(scratch.key, i, j, a, b) / probability(generator, len(scratch.occupied), i, j, a, b)
    )
    if distance(scratch.key, reference) == 0:
        return count
    return post(mail, count, scratch.key, probe_tag(column, i, j, a, b), value)


@EntryPoint
def receive_probes(
    store: Store, mail: Mail, count: int, thread: int, scale: float, scratch: Scratch, out: Densities
) -> None:
    """out += scale × value × the weight that each probe meets."""
    for message in range(count):
        tag, key = mail.tags[message], mail.rows[message, : store.keys.shape[1]]
        entry = store.table[slot_of(store.keys, store.table, key)] - 1 if is_for(tag, thread) else -1
        if entry >= 0 and store.weights[entry, tag & 1] != 0:
            weight, code = (
                scale * mail.values[message] * store.weights[entry, tag & 1],
                tag >> EXCITATION_SHIFT,
            )
            i, j, a, b = (
                code & _MASK,
                code >> _BITS & _MASK,
                code >> 2 * _BITS & _MASK,
                code >> 3 * _BITS & _MASK,
            )
            add_term(out, key, i - 1, j - 1, a - 1, b - 1, weight, scratch)


@EntryPoint
def add_thermal_terms(store: Store, scale: float, scratch: Scratch, out: Densities) -> None:
    """out += scale Σ ρ_kl ∂H_lk, for a store whose keys are pairs of determinants."""
    words = len(scratch.key)
    for entry in range(store.used[0]):
        bra, ket, weight = (
            store.keys[entry, :words],
            store.keys[entry, words:],
            scale * store.weights[entry, 0],
        )
        level = distance(bra, ket)
        if level == 0:
            add_term(out, ket, -1, -1, -1, -1, weight, scratch)
        elif level <= 2:
            i, j, a, b, sign = connection(bra, ket, scratch)
            add_term(out, ket, i, j, a, b, sign * weight, scratch)
