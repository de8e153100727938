"""Coordinates for a pairing function: its free elements, and the unpaired orbitals.

Between natural pairs the metric of a bare pairing function is diagonal, and known exactly. Each change makes
two quasiparticles, whose energies are taken from the mean field. So no matrix over parameters is formed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

from qmcforce.wavefunctions.forms.form import RATE, as_real, from_real
from qmcforce.wavefunctions.forms.pair_statistics import natural_metric
from qmcforce.wavefunctions.forms.pairing import Pairing
from qmcforce.wavefunctions.forms.skew import skewed

# Near a determinant, changes among the full pairs hardly alter Φ. This much metric keeps them moderate.
_LEAST_METRIC, _PINNED = 0.02, 1e3


class _LocalMetric:
    """The metric and the stiffness at one pairing function."""

    def __init__(self, pairing: Pairing, levels: np.ndarray) -> None:
        (p, q, weights), n = pairing.without_redundancy().pairs, pairing.n_pairs
        metric = natural_metric(weights, n)
        metric[:n, :n] += _LEAST_METRIC / np.outer(weights[:n], weights[:n])
        # The overall scale is free. The highest full pair fixes it, so deeper ones keep their ratio to it.
        metric[n - 1, n - 1] *= _PINNED
        self._natural, self._roots = np.hstack([p, q]), np.sqrt(np.tile(metric, (2, 2)))
        energies = np.tile(np.abs(levels - levels[n - 1]), 2)
        self._energies = energies[:, None] + energies + RATE
        beyond = np.hstack([own[:, pairing.rank or len(weights) :] for own in pairing.pairs[:2]])
        self._outside = beyond @ beyond.conj().T

    def _scaled(self, matrix: np.ndarray, power: int) -> np.ndarray:
        natural = self._natural
        return natural @ (self._roots**power * (natural.conj().T @ matrix @ natural.conj())) @ natural.T

    def stiffness(self, matrix: np.ndarray, power: int) -> np.ndarray:
        """Times the stiffness or its inverse."""
        return self._scaled(self._energies**power * self._scaled(matrix, power), power)

    def squared_length(self, matrix: np.ndarray) -> float:
        return float(np.linalg.norm(self._scaled(matrix, 1)) ** 2 / 2)

    def tangent(self, matrix: np.ndarray) -> np.ndarray:
        """The part of a change that keeps the rank, to first order."""
        return matrix - self._outside @ matrix @ self._outside.T


class PairingParametrisation:
    def __init__(self, origin: Pairing, levels: np.ndarray) -> None:
        self._origin, self._levels, m = origin, levels, origin.n_orbitals
        functions, allowed = origin.restriction or (np.eye(m), np.ones((m, m), bool))
        self._functions = scipy.linalg.block_diag(functions, functions)
        block = origin.matrix[:m, m:]
        self._singlet = (
            not origin.triplets
            and origin.electrons[0] == origin.electrons[1]
            and (np.abs(block - block.T).max() < 1e-8 * np.abs(block).max())
        )
        equal_spins = np.triu(allowed, 1) & origin.triplets
        opposite_spins = np.triu(allowed) if self._singlet else allowed
        self._free = np.nonzero(np.block([[equal_spins, opposite_spins], [0 * allowed, equal_spins]]))
        on_diagonal = self._free[1] - self._free[0] == len(allowed)
        self._scales = np.where(on_diagonal, 0.5, 0.5**0.5) if self._singlet else 1.0
        self._unit = origin.pairs.weights[0]  # of the elements among the coordinates
        self._templates = np.zeros(len(self._free[0]), origin.matrix.dtype), origin.unpaired
        self.size = len(as_real(*self._templates))
        own_levels = levels @ np.abs(origin.unpaired) ** 2 / np.sum(np.abs(origin.unpaired) ** 2, axis=0)
        self._unpaired_stiffness = np.abs(levels[:, None] - own_levels) + RATE
        self._last: tuple[np.ndarray, Pairing] = np.zeros(self.size), origin

    def form(self, coordinates: np.ndarray) -> Pairing:
        if not np.array_equal(coordinates, self._last[0]):
            elements, unpaired = from_real(coordinates, *self._templates)
            matrix, unpaired = (
                self._origin.matrix + self._spread(self._unit * elements),
                self._origin.unpaired + unpaired,
            )
            self._last = (
                coordinates.copy(),
                self._origin.changed(matrix=matrix, unpaired=unpaired).truncated(),
            )
        return self._last[1]

    def gradient(self, by_tables: np.ndarray, to_functions: np.ndarray) -> np.ndarray:
        n, back = len(to_functions), to_functions.conj().T
        opposite, unpaired, equal = np.split(by_tables, [n * n, n * (n + self._origin.unpaired.shape[1])])
        opposite = back @ opposite.reshape(n, n) @ back.T
        up, down = back @ equal.reshape(2, n, n) @ back.T if equal.size else [0 * opposite] * 2
        return self.gathered(np.block([[up, opposite], [-opposite.T, down]]), back @ unpaired.reshape(n, -1))

    def gathered(self, matrix: np.ndarray, unpaired: np.ndarray) -> np.ndarray:
        """The gradient by the coordinates, from that by the pairing's two arrays."""
        return as_real(self._unit * self._collect(matrix), unpaired)

    def steps(self, coordinates: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, float]:
        model, steps = _LocalMetric(self.form(coordinates), self._levels), []
        for gradient in gradients:
            elements, unpaired = from_real(-gradient / 2, *self._templates)
            steps.append(
                as_real(self._solve(model, elements) / self._unit**2, unpaired / self._unpaired_stiffness)
            )
        elements, unpaired = from_real(np.mean(steps, axis=0), *self._templates)
        return np.array(steps), model.squared_length(self._spread(self._unit * elements)) + float(
            np.linalg.norm(unpaired) ** 2
        )

    def slack(self, coordinates: np.ndarray) -> np.ndarray:
        """What the truncation to the rank discards."""
        if self._origin.rank is None:
            return np.zeros(self.size)
        form, origin = self.form(coordinates), self._origin
        return coordinates - as_real(
            self._collect(form.matrix - origin.matrix) / self._unit, form.unpaired - origin.unpaired
        )

    def _solve(self, model: _LocalMetric, elements: np.ndarray) -> np.ndarray:
        if self._origin.rank is None and self._origin.restriction is None:
            return self._collect(model.stiffness(self._spread(elements), -1))

        def operator(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            def apply(vector: np.ndarray) -> np.ndarray:
                return self._collect(model.tangent(function(model.tangent(self._spread(vector)))))

            return LinearOperator((len(elements),) * 2, apply, dtype=elements.dtype)

        stiffness, guess = (operator(lambda x, power=power: model.stiffness(x, power)) for power in (1, -1))  # type: ignore[misc]
        return cg(stiffness, operator(lambda x: x) @ elements, rtol=0.03, maxiter=12, M=guess)[0]

    def _spread(self, elements: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self._functions.shape[1],) * 2, elements.dtype)
        matrix[self._free] = self._scales * elements
        return self._functions @ skewed(self._symmetrised(matrix)) @ self._functions.T

    def _collect(self, matrix: np.ndarray) -> np.ndarray:
        """The transpose of `_spread`, and its inverse where it has one."""
        back = self._functions.conj().T
        return self._scales * self._symmetrised(back @ matrix @ back.T)[self._free]

    def _symmetrised(self, matrix: np.ndarray) -> np.ndarray:
        if self._singlet:
            block = matrix[: len(matrix) // 2, len(matrix) // 2 :]
            block += block.T.copy()
        return matrix
