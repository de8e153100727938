"""The pivoted Cholesky decomposition of the electrons' repulsion, which needs only some of its columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np


def decomposed(
    diagonal: np.ndarray,
    column: Callable[[int], np.ndarray],
    threshold: float,
    pivots: Sequence[int] | None = None,
    report: Callable[[float], None] = lambda fraction: None,
) -> tuple[np.ndarray, list[int]]:
    """Rows L whose LᵀL misses no element of a positive semidefinite matrix by more than `threshold`.

    Also returns the pivots. Those of a nearby matrix can be given, so that L changes smoothly.
    """
    rest, chosen = diagonal.copy(), list[int]()
    vectors, largest = np.empty((64, len(diagonal))), max(diagonal.max(), 2 * threshold)
    while rest.max() > threshold if pivots is None else len(chosen) < len(pivots):
        count = len(chosen)
        pivot = int(rest.argmax()) if pivots is None else pivots[count]
        if count == len(vectors):
            vectors = np.concatenate([vectors, np.empty((count // 2, len(diagonal)))])
        remainder = column(pivot) - vectors[:count, pivot] @ vectors[:count]
        vectors[count] = remainder / np.sqrt(rest[pivot])
        report(np.log(largest / rest[pivot]) / np.log(largest / threshold))
        rest -= vectors[count] ** 2
        rest[pivot] = 0.0
        chosen.append(pivot)
    return vectors[: len(chosen)], chosen
