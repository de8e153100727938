"""The end of a step for a wavefunction's walkers: death, rounding and the sums behind the energy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import EntryPoint, kernel
from qmcforce.orbital.determinants.bits import distance, list_occupied, rounded
from qmcforce.orbital.determinants.elements import Elements, Scratch, between, diagonal
from qmcforce.orbital.determinants.store import PINNED, STOCHASTIC, Store, compact

# The sums for each column.
POPULATION, OVERLAP, IMAGE, SUMS = range(4)


class ExactParts(NamedTuple):
    """The trial vector of the projected energy, and the Hamiltonian within the deterministic core."""

    keys: np.ndarray
    amplitudes: np.ndarray  # conjugated
    starts: np.ndarray  # a sparse matrix by rows, without its diagonal
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of_one(cls, key: np.ndarray, dtype: np.dtype) -> ExactParts:
        return cls(
            key[None].copy(),
            np.ones(1, dtype),
            np.zeros(1, np.int64),
            np.zeros(0, np.int32),
            np.zeros(0, dtype),
        )


@EntryPoint
def settle(
    elements: Elements,
    parts: ExactParts,
    store: Store,
    scratch: Scratch,
    step: float,
    shifts: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    """c ← c + (incoming − τ(H_DD − S) c − τ H_core c)/max(1, τ(H_DD − S)), rounded to one walker or more.

    The divisor keeps a high determinant stable, and moves no fixed point. `after` (SUMS + core, columns) gets
    this shard's sums and its part of the core's weights. `before` is the last step's, of all shards.
    """
    for entry in range(store.used[0]):
        role, weights, incoming = store.roles[entry], store.weights[entry], store.incoming[entry]
        if np.isnan(store.diagonals[entry]):
            # Most new entries are rounded away, and are not worth describing.
            for column in range(len(weights)):
                if role == STOCHASTIC and weights[column] == 0:
                    incoming[column] = rounded(incoming[column], 1.0, scratch.random)
            if (
                role == STOCHASTIC
                and incoming[0] == 0
                and incoming[-1] == 0
                and weights[0] == 0
                and weights[-1] == 0
            ):
                continue
            _describe(elements, parts, store, entry, scratch)
        for column in range(len(weights)):
            decay = step * (store.diagonals[entry] - shifts[column])
            change, incoming[column] = incoming[column] - decay * weights[column], 0
            if role >= 0:
                total = 0.0
                for index in range(parts.starts[role], parts.starts[role + 1]):
                    total += parts.values[index] * before[SUMS + parts.columns[index], column]
                change -= step * total
            weight = weights[column] if role == PINNED else weights[column] + change / max(1.0, decay)
            if role == STOCHASTIC:
                weight = rounded(weight, 1.0, scratch.random)
            elif role >= 0:
                after[SUMS + role, column] = weight
            weights[column] = weight
            after[POPULATION, column] += abs(weight)
            after[OVERLAP, column] += weight * store.projections[entry, 0]
            after[IMAGE, column] += weight * store.projections[entry, 1]
    compact(store)


@kernel
def _describe(elements: Elements, parts: ExactParts, store: Store, entry: int, scratch: Scratch) -> None:
    """diagonal, projections = H_DD, (⟨trial|D⟩, ⟨trial|H|D⟩)."""
    key, overlap, image = store.keys[entry], 0.0, 0.0
    list_occupied(key, scratch.occupied)
    store.diagonals[entry] = diagonal(elements, scratch.occupied)
    for member in range(len(parts.keys)):
        level = distance(parts.keys[member], key)
        if level <= 2:
            image += parts.amplitudes[member] * between(elements, parts.keys[member], key, scratch)
            overlap += parts.amplitudes[member] * (level == 0)
    store.projections[entry, 0], store.projections[entry, 1] = overlap, image
