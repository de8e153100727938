"""The Λ equations: ⟨Λ|(H − E) exp(T)|μ⟩ = 0 for every excitor μ. Then dE = ⟨Λ|dH exp(T)|0⟩/⟨Λ|exp(T)|0⟩."""

from __future__ import annotations

import numpy as np

from qmcforce.kernels.compiling import EntryPoint, kernel
from qmcforce.orbital.ccmc.clusters import ClusterRules, ClusterWork, Excitors, apply_excitor
from qmcforce.orbital.determinants.bits import (
    copy_key,
    distance,
    excite,
    flip,
    list_lacking,
    list_occupied,
    uniform,
)
from qmcforce.orbital.determinants.elements import Elements, Scratch, coupling
from qmcforce.orbital.determinants.generators import Generator, draw, probability
from qmcforce.orbital.determinants.store import FROM_INITIATOR, Mail, Store, post_walker, slot_of

_TAG = FROM_INITIATOR | 1


@EntryPoint
def spawn_multipliers(
    elements: Elements,
    generator: Generator,
    rules: ClusterRules,
    excitors: Excitors,
    store: Store,
    work: ClusterWork,
    scratch: Scratch,
    mail: Mail,
    posted: int,
) -> int:
    """mail += a sample of −τ exp(T†)(H − E) Λ, less Λ's own death. Λ is the store's second column."""
    occupied = scratch.occupied
    for entry in range(store.used[0]):
        key, weight = store.keys[entry], store.weights[entry, 1]
        attempts = max(int(abs(weight) + 0.5), int(weight != 0))
        amplitude = -rules.step * weight / max(attempts, 1)
        list_occupied(key, occupied)
        for _ in range(attempts):
            copy_key(key, work.ket)
            posted = _lower(
                rules,
                excitors,
                work,
                amplitude * (store.diagonals[entry] - rules.energy),
                scratch,
                mail,
                posted,
            )
            i, j, a, b = draw(generator, key, occupied, scratch.random)
            if i >= 0:
                copy_key(key, work.ket)
                value = amplitude * excite(work.ket, i, j, a, b) * coupling(elements, occupied, i, j, a, b)
                value /= probability(generator, len(occupied), i, j, a, b)
                if 0 < distance(work.ket, rules.reference) <= rules.level:
                    posted = post_walker(mail, posted, work.ket, _TAG, value, scratch.random)
                posted = _lower(rules, excitors, work, value, scratch, mail, posted)
    return posted


@kernel
def _lower(
    rules: ClusterRules,
    excitors: Excitors,
    work: ClusterWork,
    value: float,
    scratch: Scratch,
    mail: Mail,
    posted: int,
) -> int:
    """mail += value × one chain of samples of (T†)^k/k! |ket⟩, for k ≥ 1, wherever it is an excitor."""
    power = 0
    for _ in range(rules.level + 1):
        level = list_lacking(rules.reference, work.ket, scratch.holes)
        if level < 2:
            break
        list_lacking(work.ket, rules.reference, scratch.particles)
        highest, power = min(rules.level, level - 1), power + 1
        part = 1 + int(uniform(scratch.random) * highest)
        value *= highest / power
        copy_key(rules.reference, work.bra)
        for k in range(part):
            value *= ((level - k) / (k + 1)) ** 2
            flip(work.bra, _take(scratch.holes, k, level, scratch.random))
            flip(work.bra, _take(scratch.particles, k, level, scratch.random))
        found = excitors.table[slot_of(excitors.keys, excitors.table, work.bra)] - 1
        if found < 0:
            break
        value *= excitors.amplitudes[found] * apply_excitor(
            rules.reference, work.bra, work.ket, True, scratch
        )
        if level - part <= rules.level:
            posted = post_walker(mail, posted, work.ket, _TAG, value, scratch.random)
    return posted


@kernel
def _take(orbitals: np.ndarray, k: int, count: int, state: np.ndarray) -> int:
    """orbitals[k] ← any of those from k on, by a swap."""
    other = k + int(uniform(state) * (count - k))
    orbitals[k], orbitals[other] = orbitals[other], orbitals[k]
    return orbitals[k]
