"""Antisymmetric matrices: their Pfaffian, and their natural pairs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_NEGLIGIBLE = 1e-13


class Pairs(NamedTuple):
    """Σ weight (p qᵀ − q pᵀ). The columns of p and q together are orthonormal, and the weights descend."""

    p: np.ndarray
    q: np.ndarray
    weights: np.ndarray

    def first(self, count: int | None) -> Pairs:
        return Pairs(self.p[:, :count], self.q[:, :count], self.weights[:count])

    def matrix(self) -> np.ndarray:
        return skewed((self.p * self.weights) @ self.q.T)


def skewed(matrix: np.ndarray) -> np.ndarray:
    return matrix - matrix.T


def natural_pairs(matrix: np.ndarray) -> Pairs:
    """Youla's decomposition, complete with the pairs of zero weight."""
    half = len(matrix) // 2
    if not (matrix[:half, :half].any() or matrix[half:, half:].any()):
        left, weights, right = np.linalg.svd(matrix[:half, half:])
        return Pairs(np.vstack([left, 0 * left]), np.vstack([0 * right, right.T]), weights)
    candidates, sizes, _ = np.linalg.svd(matrix)
    chosen, weights, count = np.zeros_like(matrix), np.zeros(half), 0

    def remainder(vector: np.ndarray) -> np.ndarray:
        for _ in range(2):
            vector = vector - (chosen[:count] @ vector.conj()).conj() @ chosen[:count]
        return vector

    for candidate in candidates.T[sizes > _NEGLIGIBLE * sizes[0]]:
        p = remainder(candidate)
        # Each weight is a singular value twice over, so half of the candidates are taken already.
        if np.linalg.norm(p) > 0.03:
            chosen[count] = p / np.linalg.norm(p)
            count += 1
            q = remainder(-matrix @ chosen[count - 1].conj())
            weights[count // 2] = np.linalg.norm(q)
            chosen[count] = q / weights[count // 2]
            count += 1
    chosen[count:] = np.linalg.qr(chosen[:count].T, mode="complete")[0].T[count:]
    return Pairs(chosen[0::2].T, chosen[1::2].T, weights)


def log_pfaffian(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pf/|Pf| and ln|Pf| over the last two axes, by Parlett and Reid's elimination."""
    shape, rest = matrices.shape[:-2], matrices.reshape(-1, *matrices.shape[-2:])
    every, phase, log = np.arange(len(rest)), np.ones(len(rest), rest.dtype), np.zeros(len(rest))
    while rest.shape[1]:
        best = 1 + np.abs(rest[:, 0, 1:]).argmax(axis=1)
        order = np.tile(np.arange(rest.shape[1]), (len(rest), 1))
        order[every, best], order[:, 1] = 1, best
        rest = rest[every[:, None, None], order[:, :, None], order[:, None, :]]
        pivot = rest[:, 0, 1]
        phase, log = phase * np.where(best == 1, 1, -1) * np.sign(pivot), log + np.log(np.abs(pivot))
        outer = rest[:, 1, 2:, None] * rest[:, 0, None, 2:] / pivot[:, None, None]
        rest = rest[:, 2:, 2:] + outer - outer.transpose(0, 2, 1)
    return phase.reshape(shape), log.reshape(shape)
