"""What a wavefunction's walkers send out in a step."""

from __future__ import annotations

import numpy as np

from qmcforce.kernels.compiling import EntryPoint
from qmcforce.orbital.determinants.bits import copy_key, excite, list_occupied
from qmcforce.orbital.determinants.densities import post_exact_probes, post_random_probe
from qmcforce.orbital.determinants.elements import Elements, Scratch, coupling
from qmcforce.orbital.determinants.generators import Generator, draw, probability
from qmcforce.orbital.determinants.store import FROM_CORE, FROM_INITIATOR, Mail, Store, post_walker
from qmcforce.orbital.determinants.tuning import ATTEMPTS, count_child


@EntryPoint
def spawn(
    elements: Elements,
    generator: Generator,
    store: Store,
    scratch: Scratch,
    step: float,
    threshold: float,
    mail: Mail,
    counts: np.ndarray,
) -> int:
    """mail += −τ c H/p, over about |c| attempts.

    Weights above `threshold` are initiators. Returns the count.
    """
    posted, occupied = 0, scratch.occupied
    for entry in range(store.used[0]):
        key, is_core = store.keys[entry], store.roles[entry] >= 0
        list_occupied(key, occupied)
        for column in range(store.weights.shape[1]):
            size = abs(store.weights[entry, column])
            attempts = max(int(size + 0.5), int(size > 0))
            amplitude = -step * store.weights[entry, column] / max(attempts, 1)
            tag = column | FROM_CORE * is_core | FROM_INITIATOR * (is_core or size > threshold)
            counts[ATTEMPTS] += attempts
            for _ in range(attempts):
                i, j, a, b = draw(generator, key, occupied, scratch.random)
                if i >= 0:
                    ratio = coupling(elements, occupied, i, j, a, b) / probability(
                        generator, len(occupied), i, j, a, b
                    )
                    count_child(counts, ratio, j < 0)
                    copy_key(key, scratch.key)
                    value = amplitude * ratio * excite(scratch.key, i, j, a, b)
                    posted = post_walker(mail, posted, scratch.key, tag, value, scratch.random)
    return posted


@EntryPoint
def probe(generator: Generator, reference: np.ndarray, store: Store, scratch: Scratch, mail: Mail) -> int:
    """mail += each replica's terms c_D ⟨D′|∂H|D⟩, to meet the other replica at D′. Returns the count."""
    posted = 0
    for entry in range(store.used[0]):
        key = store.keys[entry]
        list_occupied(key, scratch.occupied)
        for column in range(2):
            weight = store.weights[entry, column]
            if weight != 0:
                attempts = max(int(abs(weight) + 0.5), 1)
                posted = post_exact_probes(reference, key, weight, 1 - column, scratch, mail, posted)
                for _ in range(attempts):
                    posted = post_random_probe(
                        generator, reference, key, weight / attempts, 1 - column, scratch, mail, posted
                    )
    return posted
