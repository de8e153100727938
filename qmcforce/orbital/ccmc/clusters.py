"""Products of excitors. The excitor of a determinant D is the operator that turns the reference into +D."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qmcforce.kernels.compiling import EntryPoint, inlined, kernel
from qmcforce.orbital.determinants.bits import (
    copy_key,
    distance,
    excite,
    flip,
    has,
    list_lacking,
    list_occupied,
    popcount,
    uniform,
)
from qmcforce.orbital.determinants.densities import post_exact_probes, probe_tag
from qmcforce.orbital.determinants.elements import Elements, Scratch, between, connection, coupling
from qmcforce.orbital.determinants.generators import Generator, bisect, draw, probability, two_of
from qmcforce.orbital.determinants.store import FROM_INITIATOR, Mail, Store, post, post_walker
from qmcforce.orbital.determinants.tuning import ATTEMPTS, CLUSTER_ENERGY, count_child


class ClusterRules(NamedTuple):
    reference: np.ndarray
    level: int
    is_linked: bool
    is_probing: bool  # for the density matrices, instead of a step
    step: float
    energy: float


class Excitors(NamedTuple):
    """All of them, from every shard, in the order of their level."""

    keys: np.ndarray
    amplitudes: np.ndarray  # over the reference's weight
    sums: np.ndarray  # the running sum of their sizes
    starts: np.ndarray  # of each level
    table: np.ndarray  # their hash table


class Selection(NamedTuple):
    """For each kind of product: its levels, padded with zeros, its attempts and their weight."""

    levels: np.ndarray
    attempts: np.ndarray
    weights: np.ndarray


class ClusterWork(NamedTuple):
    members: np.ndarray  # (largest cluster, words)
    ket: np.ndarray
    bra: np.ndarray
    target: np.ndarray

    @classmethod
    def zeros(cls, level: int, words: int) -> ClusterWork:
        ket, bra, target = np.zeros((3, words), np.uint64)
        return cls(np.zeros((level + 2, words), np.uint64), ket, bra, target)


@kernel
def apply_excitor(
    reference: np.ndarray, member: np.ndarray, key: np.ndarray, is_inverse: bool, scratch: Scratch
) -> float:
    """key ← τ_member key, or τ_member† key.

    Returns the sign, or zero if that vanishes, and then spoils the key.
    """
    level = list_lacking(reference, member, scratch.holes)
    list_lacking(member, reference, scratch.particles)
    copy_key(reference, scratch.key)
    parity = 0
    for k in range(level):
        hole, particle = scratch.holes[k], scratch.particles[k]
        parity += flip(scratch.key, hole) + flip(scratch.key, particle)
        source, target = (particle, hole) if is_inverse else (hole, particle)
        if has(key, target) or not has(key, source):
            return 0.0
        parity += flip(key, source) + flip(key, target)
    return 1.0 - 2.0 * (parity & 1)


@kernel
def _apply_members(
    rules: ClusterRules,
    work: ClusterWork,
    mask: int,
    start: np.ndarray,
    out: np.ndarray,
    is_inverse: bool,
    scratch: Scratch,
) -> float:
    """out = Π τ start, over the members whose bits the mask has. Returns the sign, or zero."""
    copy_key(start, out)
    sign, member = 1.0, 0
    while mask >> member and sign != 0:
        if mask >> member & 1:
            sign *= apply_excitor(rules.reference, work.members[member], out, is_inverse, scratch)
        member += 1
    return sign


@kernel
def _draw_move(
    generator: Generator, rules: ClusterRules, key: np.ndarray, is_lowering: bool, scratch: Scratch
) -> tuple[int, int, int, int]:
    """(i, j, a, b) = as from `draw`, or if `is_lowering` any return of two electrons to the reference."""
    list_occupied(key, scratch.occupied)
    if not is_lowering:
        return draw(generator, key, scratch.occupied, scratch.random)
    level = list_lacking(key, rules.reference, scratch.particles)
    if level < 2:
        return -1, -1, -1, -1
    list_lacking(rules.reference, key, scratch.holes)
    (k, l), (m, n) = two_of(level, scratch.random), two_of(level, scratch.random)
    i, j, a, b = scratch.particles[k], scratch.particles[l], scratch.holes[m], scratch.holes[n]
    return i if generator.classes.class_of[i, j] == generator.classes.class_of[a, b] else -1, j, a, b


@inlined
def _chance(
    generator: Generator,
    rules: ClusterRules,
    key: np.ndarray,
    is_lowering: bool,
    n: int,
    i: int,
    j: int,
    a: int,
    b: int,
) -> float:
    """p = that of `_draw_move`."""
    if not is_lowering:
        return probability(generator, n, i, j, a, b)
    level = distance(key, rules.reference)
    return (2 / (level * (level - 1))) ** 2


@kernel
def _post_diagonal(
    elements: Elements,
    rules: ClusterRules,
    work: ClusterWork,
    size: int,
    weight: Any,
    scratch: Scratch,
    mail: Mail,
    posted: int,
) -> int:
    """mail += −τ weight (H_DD − E) at the whole product D, or if linked a signed sum over its parts."""
    total, whole = between(elements, work.ket, work.ket, scratch), (1 << size) - 1
    if not rules.is_linked:
        total -= rules.energy
    for mask in range(1, whole if rules.is_linked else 0):
        _apply_members(rules, work, mask, rules.reference, work.bra, False, scratch)
        total += between(elements, work.bra, work.bra, scratch) * (
            1 - 2 * (popcount(np.uint64(whole ^ mask)) & 1)
        )
    return post_walker(mail, posted, work.ket, FROM_INITIATOR, -rules.step * weight * total, scratch.random)


@kernel
def _linked_ratio(
    elements: Elements,
    generator: Generator,
    rules: ClusterRules,
    work: ClusterWork,
    size: int,
    is_lowering: bool,
    scratch: Scratch,
) -> Any:
    """ratio = Σ (−1)^|A| ⟨target|τ_A H τ_B|0⟩, over the chance that any split A, B reaches the target."""
    total, chance, whole = 0.0, 0.0, (1 << size) - 1
    for mask in range(whole + 1):
        sign = _apply_members(rules, work, mask, rules.reference, work.ket, False, scratch)
        if sign != 0:
            sign *= _apply_members(rules, work, whole ^ mask, work.target, work.bra, True, scratch)
        if sign != 0 and 0 < distance(work.bra, work.ket) <= 2:
            i, j, a, b, own = connection(work.bra, work.ket, scratch)
            list_occupied(work.ket, scratch.occupied)
            own *= sign * (1 - 2 * (popcount(np.uint64(whole ^ mask)) & 1))
            total += own * coupling(elements, scratch.occupied, i, j, a, b)
            chance += _chance(generator, rules, work.ket, is_lowering, len(scratch.occupied), i, j, a, b)
    return total * ((whole + 1) / chance)


@kernel
def _spawn_from(
    elements: Elements,
    generator: Generator,
    rules: ClusterRules,
    work: ClusterWork,
    size: int,
    level: int,
    weight: Any,
    scratch: Scratch,
    mail: Mail,
    posted: int,
    counts: np.ndarray,
) -> int:
    """mail += one sample of −τ weight ⟨D′|H|the members' product⟩, for D′ within the truncation."""
    whole, reference, is_lowering = (1 << size) - 1, rules.reference, level == rules.level + 2
    sign = _apply_members(rules, work, whole, reference, work.ket, False, scratch)
    if sign != 0 and size > 1 and rules.is_probing:
        posted = post_exact_probes(reference, work.ket, sign * weight, 1, scratch, mail, posted)
    elif sign != 0 and size > 1:
        if level == 2:
            counts[CLUSTER_ENERGY] += (sign * weight * between(elements, reference, work.ket, scratch)).real
        if level <= rules.level:
            posted = _post_diagonal(elements, rules, work, size, sign * weight, scratch, mail, posted)
    mask = int(uniform(scratch.random) * (whole + 1)) if rules.is_linked else whole
    if mask != whole:
        sign = _apply_members(rules, work, mask, reference, work.ket, False, scratch)
    counts[ATTEMPTS] += size == 1
    if sign == 0:
        return posted
    i, j, a, b = _draw_move(generator, rules, work.ket, is_lowering, scratch)
    if i < 0:
        return posted
    chance = _chance(generator, rules, work.ket, is_lowering, len(scratch.occupied), i, j, a, b)
    ratio = coupling(elements, scratch.occupied, i, j, a, b) / chance
    if size == 1:
        count_child(counts, ratio, j < 0)
    copy_key(work.ket, work.bra)
    sign *= excite(work.bra, i, j, a, b)
    is_possible = _apply_members(rules, work, whole ^ mask, work.bra, work.target, False, scratch) != 0
    if not (is_possible and 0 < distance(work.target, reference) <= rules.level):
        return posted
    if rules.is_probing:
        return post(mail, posted, work.target, probe_tag(1, i, j, a, b), sign * weight / chance)
    ratio = (
        _linked_ratio(elements, generator, rules, work, size, is_lowering, scratch)
        if rules.is_linked
        else sign * ratio
    )
    return post_walker(
        mail, posted, work.target, FROM_INITIATOR, -rules.step * weight * ratio, scratch.random
    )


@EntryPoint
def spawn_clusters(
    elements: Elements,
    generator: Generator,
    rules: ClusterRules,
    excitors: Excitors,
    selection: Selection,
    store: Store,
    work: ClusterWork,
    scratch: Scratch,
    mail: Mail,
    counts: np.ndarray,
) -> int:
    """mail += a sample of −τ (H − E) exp(T)|0⟩, or of −τ exp(−T) H exp(T)|0⟩, less the excitors' own death.

    The store's excitors are taken one by one, and products are drawn so that those of a kind weigh the same.
    """
    posted = 0
    for entry in range(store.used[0]):
        key, weight = store.keys[entry], store.weights[entry, 0]
        level, attempts = distance(key, rules.reference), max(int(abs(weight) + 0.5), int(weight != 0))
        copy_key(key, work.members[0])
        if rules.is_probing:
            posted = post_exact_probes(rules.reference, key, weight, 1, scratch, mail, posted)
        for _ in range(attempts):
            posted = _spawn_from(
                elements,
                generator,
                rules,
                work,
                min(level, 1),
                level,
                weight / attempts,
                scratch,
                mail,
                posted,
                counts,
            )
    for kind in range(len(selection.levels)):
        levels = selection.levels[kind]
        for _ in range(int(selection.attempts[kind] + uniform(scratch.random))):
            size, level, weight = 0, 0, selection.weights[kind]
            while size < len(levels) and levels[size]:
                chosen = bisect(
                    excitors.sums,
                    excitors.starts[levels[size]],
                    excitors.starts[levels[size] + 1],
                    scratch.random,
                )
                copy_key(excitors.keys[chosen], work.members[size])
                weight *= excitors.amplitudes[chosen] / abs(excitors.amplitudes[chosen])
                size, level = size + 1, level + levels[size]
            posted = _spawn_from(
                elements, generator, rules, work, size, level, weight, scratch, mail, posted, counts
            )
    return posted
