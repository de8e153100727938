"""Random excitations.

An orbital that is taken already ends the attempt, so no probability needs the determinant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import EntryPoint, inlined, kernel
from qmcforce.orbital.determinants.bits import copy_key, excite, has, list_occupied, uniform
from qmcforce.orbital.determinants.elements import Elements, Scratch, coupling

KINDS = ("uniform", "heat-bath", "power-pitzer")
_UNIFORM, _HEAT_BATH = 0, 1


class PairClasses(NamedTuple):
    """Pairs of spin orbitals with the same spin and symmetry in sum.

    A double excitation stays in its class.
    """

    class_of: np.ndarray  # (M, M)
    place: np.ndarray  # (M, M) within the class
    starts: np.ndarray
    pairs: np.ndarray  # (pairs, 2) by class, each in rising order


class AliasTables(NamedTuple):
    """For each pair of holes, Walker's table over its class, with weights |H|."""

    offsets: np.ndarray  # (M, M)
    entries: np.ndarray  # (entries, 3): the threshold, the alias and the probability


class BoundTables(NamedTuple):
    """Weights √|(ia|ai)|, whose products bound |H|.

    Orbitals are sorted into groups of equal spin and symmetry.
    """

    weights: np.ndarray  # (M, M)
    sums: np.ndarray  # (M, M + 1) running, in that order
    order: np.ndarray
    starts: np.ndarray  # of the groups. The last is empty.
    partners: np.ndarray  # (classes, M) the group that completes a class with an orbital


class Generator(NamedTuple):
    kind: int  # its place in `KINDS`
    single_share: float
    single_sums: np.ndarray  # (M, M + 1) the running probability of a, given i
    classes: PairClasses
    aliases: AliasTables
    bounds: BoundTables


@inlined
def bisect(sums: np.ndarray, start: int, stop: int, state: np.ndarray) -> int:
    """P(k) = (sums[k + 1] − sums[k])/(sums[stop] − sums[start]), for start ≤ k < stop."""
    target = sums[start] + uniform(state) * (sums[stop] - sums[start])
    while stop - start > 1:
        middle = (start + stop) >> 1
        start, stop = (middle, stop) if sums[middle] <= target else (start, middle)
    return start


@inlined
def two_of(count: int, state: np.ndarray) -> tuple[int, int]:
    """(k, l) = any two different numbers below the count, in rising order."""
    spread = uniform(state) * count
    k = int(spread)
    l = int((spread - k) * (count - 1))
    return (l, k) if l < k else (k, l + 1)


@inlined
def draw(
    generator: Generator, key: np.ndarray, occupied: np.ndarray, state: np.ndarray
) -> tuple[int, int, int, int]:
    """(i, j, a, b) = an excitation with i < j and a < b. j is negative for a single one, and i for none."""
    classes, n = generator.classes, len(occupied)
    if n == 1 or uniform(state) < generator.single_share:
        i = occupied[int(uniform(state) * n)]
        sums = generator.single_sums[i]
        a = bisect(sums, 0, len(sums) - 1, state)
        return -1 if has(key, a) or sums[len(sums) - 1] == 0 else i, -1, a, -1
    k, l = two_of(n, state)
    i, j = occupied[k], occupied[l]
    own = classes.class_of[i, j]
    if generator.kind <= _HEAT_BATH:
        spread = uniform(state) * (classes.starts[own + 1] - classes.starts[own])
        place = int(spread)
        if generator.kind == _HEAT_BATH:
            entry = generator.aliases.entries[generator.aliases.offsets[i, j] + place]
            place = place if spread - place < entry[0] else int(entry[1])
        a, b = classes.pairs[classes.starts[own] + place, 0], classes.pairs[classes.starts[own] + place, 1]
    else:
        bounds = generator.bounds
        first = bounds.order[bisect(bounds.sums[i], 0, len(bounds.order), state)]
        start, stop = (
            bounds.starts[bounds.partners[own, first]],
            bounds.starts[bounds.partners[own, first] + 1],
        )
        second = bounds.order[bisect(bounds.sums[j], start, stop, state)] if stop > start else first
        a, b = min(first, second), max(first, second)
    return -1 if a == b or has(key, a) or has(key, b) else i, j, a, b


@inlined
def probability(generator: Generator, n: int, i: int, j: int, a: int, b: int) -> float:
    """p = that of drawing this excitation of a determinant of n electrons."""
    classes, share = generator.classes, 1.0 if n == 1 else generator.single_share
    if j < 0:
        return share / n * (generator.single_sums[i, a + 1] - generator.single_sums[i, a])
    own, of_holes = classes.class_of[i, j], (1 - share) * 2 / (n * (n - 1))
    if generator.kind == _UNIFORM:
        return of_holes / (classes.starts[own + 1] - classes.starts[own])
    if generator.kind == _HEAT_BATH:
        return of_holes * generator.aliases.entries[generator.aliases.offsets[i, j] + classes.place[a, b], 2]
    bounds = generator.bounds
    return of_holes * (_in_order(bounds, own, i, j, a, b) + _in_order(bounds, own, i, j, b, a))


@kernel
def _in_order(bounds: BoundTables, own: int, i: int, j: int, a: int, b: int) -> float:
    """p = P(a | i) P(b | j, the group that completes the class)."""
    if bounds.weights[i, a] == 0:
        return 0.0
    group = bounds.partners[own, a]
    within = bounds.sums[j, bounds.starts[group + 1]] - bounds.sums[j, bounds.starts[group]]
    return bounds.weights[i, a] / bounds.sums[i, len(bounds.order)] * bounds.weights[j, b] / within


@EntryPoint
def fill_aliases(
    elements: Elements, classes: PairClasses, aliases: AliasTables, floor: float, stack: np.ndarray
) -> None:
    """P(ab | ij) = (|H| + floor × its mean)/sum, as an alias table by Vose's method."""
    for pair in range(len(classes.pairs)):
        i, j = classes.pairs[pair, 0], classes.pairs[pair, 1]
        start, stop = classes.starts[classes.class_of[i, j]], classes.starts[classes.class_of[i, j] + 1]
        size, total = stop - start, 0.0
        entries = aliases.entries[aliases.offsets[i, j] : aliases.offsets[i, j] + size]
        for place in range(size):
            a, b = classes.pairs[start + place, 0], classes.pairs[start + place, 1]
            is_taken = (a - i) * (a - j) * (b - i) * (b - j) == 0
            entries[place, 2] = 0.0 if is_taken else abs(coupling(elements, stack, i, j, a, b))
            total += entries[place, 2]
        small, large = 0, size
        for place in range(size):
            if total > 0:
                entries[place, 2] = (entries[place, 2] / total + floor / size) / (1 + floor)
            else:
                entries[place, 2] = 1 / size
            entries[place, 0], entries[place, 1] = entries[place, 2] * size, place
            if entries[place, 0] < 1:
                stack[small], small = place, small + 1
            else:
                large -= 1
                stack[large] = place
        while small > 0 and large < size:
            short, tall = stack[small - 1], stack[large]
            entries[short, 1], small = tall, small - 1
            entries[tall, 0] -= 1 - entries[short, 0]
            if entries[tall, 0] < 1:
                stack[small], small, large = tall, small + 1, large + 1


@EntryPoint
def list_neighbours(
    elements: Elements,
    generator: Generator,
    key: np.ndarray,
    scratch: Scratch,
    keys: np.ndarray,
    values: np.ndarray,
    chances: np.ndarray,
) -> int:
    """keys, values, chances = each D′ that symmetry allows, ⟨D′|H|key⟩ and its probability.

    Returns their number.
    """
    classes, occupied, count = generator.classes, scratch.occupied, 0
    list_occupied(key, occupied)
    for k in range(len(occupied)):
        i = occupied[k]
        for l in range(k, len(occupied)):
            j = occupied[l] if l > k else -1
            own = classes.class_of[i, occupied[l]]
            start, stop = (classes.starts[own], classes.starts[own + 1]) if l > k else (0, len(elements.rows))
            for index in range(start, stop):
                a, b = (classes.pairs[index, 0], classes.pairs[index, 1]) if l > k else (index, index)
                if (
                    has(key, a)
                    or has(key, b)
                    or (j < 0 and generator.single_sums[i, a + 1] == generator.single_sums[i, a])
                ):
                    continue
                copy_key(key, keys[count])
                values[count] = excite(keys[count], i, j, a, b) * coupling(elements, occupied, i, j, a, b)
                chances[count], count = probability(generator, len(occupied), i, j, a, b), count + 1
    return count
