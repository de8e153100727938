"""The Hamiltonian between determinants: the Slater-Condon rules."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qmcforce.kernels.compiling import EntryPoint, inlined, kernel
from qmcforce.orbital.determinants.bits import copy_key, distance, excite, list_lacking, list_occupied


class Elements(NamedTuple):
    """Over spin orbitals. Only integrals that symmetry allows are stored, and only those may be asked for."""

    one_body: np.ndarray
    values: np.ndarray  # (pq|rs) = values[rows[p, q] + columns[r, s]]
    rows: np.ndarray
    columns: np.ndarray
    pair_energies: np.ndarray  # Coulomb less exchange, and on the diagonal h
    origin: float  # diagonal elements are counted from it


class Scratch(NamedTuple):
    """One thread's."""

    occupied: np.ndarray
    others: np.ndarray  # the same for `between`, which must leave `occupied` alone
    holes: np.ndarray
    particles: np.ndarray
    key: np.ndarray
    random: np.ndarray  # the state of its stream

    @classmethod
    def zeros(cls, electrons: int, words: int) -> Scratch:
        occupied, others, holes, particles = np.zeros((4, electrons), np.int64)
        return cls(occupied, others, holes, particles, np.zeros(words, np.uint64), np.zeros(8, np.uint64))


@inlined
def diagonal(elements: Elements, occupied: np.ndarray) -> float:
    """H_DD = Σ h_kk + Σ_(l<k) ((kk|ll) − (kl|lk))."""
    total = -elements.origin
    for k in range(len(occupied)):
        row = elements.pair_energies[occupied[k]]
        for l in range(k + 1):
            total += row[occupied[l]]
    return total


@inlined
def coupling(elements: Elements, occupied: np.ndarray, i: int, j: int, a: int, b: int) -> Any:
    """⟨D′|H|D⟩ = sign × this: (ai|bj) − (aj|bi), or if j is negative h_ai + Σ_k ((ai|kk) − (ak|ki))."""
    values, rows, columns = elements.values, elements.rows, elements.columns
    if j >= 0:
        total = values[rows[a, i] + columns[b, j]] if (a ^ i) & 1 == 0 else 0.0
        return total - values[rows[a, j] + columns[b, i]] if (a ^ j) & 1 == 0 else total
    total = elements.one_body[a, i]
    for index in range(len(occupied)):
        k = occupied[index]
        total += values[rows[a, i] + columns[k, k]]
        if (k ^ i) & 1 == 0:
            total -= values[rows[a, k] + columns[k, i]]
    return total


@inlined
def connection(bra: np.ndarray, ket: np.ndarray, scratch: Scratch) -> tuple[int, int, int, int, float]:
    """(i, j, a, b, sign) = the excitation that turns the ket into a bra one or two electrons away."""
    level = list_lacking(ket, bra, scratch.holes)
    list_lacking(bra, ket, scratch.particles)
    i, a = scratch.holes[0], scratch.particles[0]
    j, b = (scratch.holes[1], scratch.particles[1]) if level == 2 else (-1, -1)
    copy_key(ket, scratch.key)
    return i, j, a, b, excite(scratch.key, i, j, a, b)


@kernel
def between(elements: Elements, bra: np.ndarray, ket: np.ndarray, scratch: Scratch) -> Any:
    """H = ⟨bra|H|ket⟩, for two determinants of the same symmetry."""
    level = distance(bra, ket)
    if level > 2:
        return 0.0
    if level < 2:
        list_occupied(ket, scratch.others)
    if level == 0:
        return diagonal(elements, scratch.others)
    i, j, a, b, sign = connection(bra, ket, scratch)
    return sign * coupling(elements, scratch.others, i, j, a, b)


@EntryPoint
def fill_matrix(
    elements: Elements,
    keys: np.ndarray,
    scratch: Scratch,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """The sparse matrix H_kl = ⟨k|H|l⟩ by rows. `starts` is filled even if the rest has no room."""
    count = 0
    for k in range(len(keys)):
        for l in range(len(keys)):
            if distance(keys[k], keys[l]) <= 2:
                value = between(elements, keys[k], keys[l], scratch)
                if value != 0 and count < len(columns):
                    columns[count], values[count] = l, value
                count += value != 0
        starts[k + 1] = count
