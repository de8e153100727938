"""The derivatives of an energy by the Hamiltonian's own numbers, from which all its slopes follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from qmcforce.orbital.hamiltonian.operator import (
    OrbitalHamiltonian,
    density_of,
    packed,
    pair_orders,
    symmetric_part,
    transformed,
    unpacked,
)

# Vectors whose combination is smaller than this share of the largest are taken to be dependent.
_DEPENDENT = 1e-15
_NUMBERS_AT_ONCE = 40_000


@dataclass(eq=False)
class Sensitivity:
    """dE = constant·d(constant) + Σ one_body·dh + Σ vectors·dL. The matrices are symmetric.

    For an exact state, `one_body` is its density matrix, and `vectors` its two-body one applied to each L.
    """

    constant: float
    one_body: np.ndarray
    vectors: np.ndarray

    @classmethod
    def zero(cls, hamiltonian: OrbitalHamiltonian) -> Sensitivity:
        return cls(0.0, np.zeros(hamiltonian.one_body.shape), np.zeros(hamiltonian.vectors.shape))

    @classmethod
    def of_densities(cls, hamiltonian: OrbitalHamiltonian, one: np.ndarray, two: np.ndarray) -> Sensitivity:
        """From spin-summed density matrices over the first orbitals, in PySCF's convention."""
        found, own = cls.zero(hamiltonian), slice(len(one))
        found.constant, found.one_body[own, own] = 1.0, symmetric_part(one)
        found.vectors[:, own, own] = symmetric_part(np.tensordot(hamiltonian.vectors[:, own, own], two))
        return found

    def add(self, other: Sensitivity, weight: float = 1.0) -> None:
        self.constant += weight * other.constant
        self.one_body += weight * other.one_body
        self.vectors += weight * other.vectors

    def add_fock(
        self,
        hamiltonian: OrbitalHamiltonian,
        determinant: Sequence[np.ndarray],
        weights: Sequence[np.ndarray],
    ) -> None:
        """Those of Σ_spin tr(weight · Fock matrix), with the orbitals held. The weights are symmetric."""
        density, total = density_of(determinant), np.sum(weights, axis=0)
        self.one_body += total
        self.add_multiples([hamiltonian.traces(density), hamiltonian.traces(total)], [total, density])
        for occupied, weight in zip(determinant, weights, strict=True):
            self.add_products(occupied, -2 * hamiltonian.applied_to(occupied).mT @ weight)

    def add_multiples(self, strengths: Sequence[np.ndarray], matrices: Sequence[np.ndarray]) -> None:
        """vectors[g] += Σ_k strength_k[g] · matrix_k."""
        rows = np.reshape(matrices, (len(matrices), -1))
        _add_product(self.vectors, np.transpose(strengths), rows)

    def add_products(self, left: np.ndarray, rights: np.ndarray) -> None:
        """vectors[g] += the symmetric part of left · rights[g]."""
        for own in self._in_parts():
            product = (left / 2) @ rights[own]
            self.vectors[own] += product + product.mT

    def _in_parts(self) -> list[slice]:
        """Temporary arrays of that size stay in the cache."""
        length = max(_NUMBERS_AT_ONCE // self.one_body.size, 1)
        return [slice(start, start + length) for start in range(0, len(self.vectors), length)]

    def by_orbitals(self, hamiltonian: OrbitalHamiltonian) -> np.ndarray:
        """X, such that dE = Σ X_pq U_pq when the Hamiltonian's orbitals change by dC = C U."""
        rows = (-1, hamiltonian.size)
        two_body = hamiltonian.vectors.reshape(rows).T @ self.vectors.reshape(rows)
        return 2 * (hamiltonian.one_body @ self.one_body + two_body)

    def before_rotation(self, orbitals: np.ndarray) -> Sensitivity:
        """By the Hamiltonian that was `rotated` with these orbitals, which are held."""
        one_body, vectors = (transformed(own, orbitals.T) for own in (self.one_body, self.vectors))
        return Sensitivity(self.constant, one_body, vectors)

    def before_freezing(self, whole: OrbitalHamiltonian) -> Sensitivity:
        """By the Hamiltonian whose core was taken away, with the core's orbitals held."""
        core, found = whole.size - len(self.one_body), Sensitivity.zero(whole)
        found.vectors[:, core:, core:] = self.vectors
        frozen = [np.eye(whole.size, core)]
        # The core's energy is half that in h and half that in its own Fock matrix.
        half = self.constant * frozen[0] @ frozen[0].T
        found.constant, found.one_body[...] = self.constant, half
        found.add_fock(whole, frozen, [half + np.pad(self.one_body, (core, 0))])
        return found


def _add_product(matrices: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Flattened matrices += left · right, with no temporary array."""
    dgemm(1.0, right.T, left.T, 1.0, matrices.reshape(len(matrices), -1).T, overwrite_c=True)


class VectorGauge:
    """Mixing the vectors by an orthogonal matrix changes no energy, but it does change a sampled one.

    This takes that part out of a sensitivity. It has a mean of zero, and the Cholesky factor's small pivots
    would magnify its noise. What is left sees the least change of the vectors that gives the new integrals.
    """

    def __init__(self, hamiltonian: OrbitalHamiltonian) -> None:
        self._rows = packed(hamiltonian.vectors)
        self._duals = self._rows * pair_orders(hamiltonian.size)
        sizes, self._axes = np.linalg.eigh(self._rows @ self._duals.T)
        sums = sizes[:, None] + sizes
        self._inverses = np.divide(1, sums, out=np.zeros_like(sums), where=sums > _DEPENDENT * sums.max())

    def fix(self, sensitivity: Sensitivity) -> None:
        rows = packed(sensitivity.vectors)
        products = transformed(rows @ self._duals.T, self._axes)
        rows -= transformed((products - products.T) * self._inverses, self._axes.T) @ self._rows
        sensitivity.vectors = unpacked(rows)
