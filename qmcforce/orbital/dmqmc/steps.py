"""A step of the density matrix, to second order: exp(−τD/2) (1 − τV + τ²V²/2) exp(−τD/2).

A key is a bra and then a ket. In the plain form D and V are the means of H's action on both. In the
interaction picture H acts on the ket alone, and D is less the bra's energy in the orbitals' `levels`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import EntryPoint
from qmcforce.orbital.determinants.bits import copy_key, distance, excite, list_occupied, rounded, uniform
from qmcforce.orbital.determinants.elements import Elements, Scratch, between, coupling, diagonal
from qmcforce.orbital.determinants.generators import Generator, draw, probability
from qmcforce.orbital.determinants.settling import IMAGE, OVERLAP, POPULATION
from qmcforce.orbital.determinants.store import FROM_INITIATOR, Mail, Store, compact, post_walker
from qmcforce.orbital.determinants.tuning import ATTEMPTS, count_child


class Picture(NamedTuple):
    is_interacting: bool
    levels: np.ndarray  # their sum over the reference is zero
    step: float
    shift: float
    scale: float  # on all weights, to keep their number


@EntryPoint
def spawn_pairs(
    elements: Elements,
    generator: Generator,
    picture: Picture,
    store: Store,
    scratch: Scratch,
    pair: np.ndarray,
    mail: Mail,
    counts: np.ndarray,
) -> int:
    """ρ ← scale exp(−τ(D − S)/2) ρ, and mail += (−τV + τ²V²/2) ρ, by two hops in a row. Returns the count."""
    posted, words, occupied = 0, len(scratch.key), scratch.occupied
    for entry in range(store.used[0]):
        weight = store.weights[entry, 0]
        attempts = max(int(abs(weight) + 0.5), 1)
        weight *= picture.scale * np.exp(-picture.step / 2 * (store.diagonals[entry] - picture.shift))
        store.weights[entry, 0] = weight
        counts[ATTEMPTS] += attempts
        for _ in range(attempts):
            value = weight / attempts
            copy_key(store.keys[entry], pair)
            for hop in range(1, 3):
                is_ket = picture.is_interacting or uniform(scratch.random) < 0.5
                end = pair[words:] if is_ket else pair[:words]
                list_occupied(end, occupied)
                i, j, a, b = draw(generator, end, occupied, scratch.random)
                if i < 0:
                    break
                ratio = coupling(elements, occupied, i, j, a, b) / probability(
                    generator, len(occupied), i, j, a, b
                )
                if hop == 1:
                    count_child(counts, ratio, j < 0)
                value *= -picture.step / hop * excite(end, i, j, a, b) * (np.conj(ratio) if is_ket else ratio)
                posted = post_walker(mail, posted, pair, FROM_INITIATOR, value, scratch.random)
    return posted


@EntryPoint
def settle_pairs(
    elements: Elements, picture: Picture, store: Store, scratch: Scratch, sums: np.ndarray
) -> None:
    """ρ ← exp(−τ(D − S)/2) rounded(ρ + incoming), and sums += Σ|ρ|, tr ρ and tr ρH."""
    words, occupied = len(scratch.key), scratch.occupied
    for entry in range(store.used[0]):
        weight = rounded(store.weights[entry, 0] + store.incoming[entry, 0], 1.0, scratch.random)
        store.incoming[entry, 0] = 0
        if weight != 0:
            if np.isnan(store.diagonals[entry]):
                bra, ket = store.keys[entry, :words], store.keys[entry, words:]
                list_occupied(ket, occupied)
                energy = diagonal(elements, occupied)
                list_occupied(bra, occupied)
                if picture.is_interacting:
                    for k in range(len(occupied)):
                        energy -= picture.levels[occupied[k]]
                else:
                    energy = (energy + diagonal(elements, occupied)) / 2
                store.diagonals[entry] = energy
                store.projections[entry, 0] = distance(bra, ket) == 0
                store.projections[entry, 1] = between(elements, ket, bra, scratch)
            weight *= np.exp(-picture.step / 2 * (store.diagonals[entry] - picture.shift))
            sums[POPULATION] += abs(weight)
            sums[OVERLAP] += (weight * store.projections[entry, 0]).real
            sums[IMAGE] += (weight * store.projections[entry, 1]).real
        store.weights[entry, 0] = weight
    compact(store)
