"""H = constant + Σ h_pq E_pq + ½ Σ (pq|rs) (E_pq E_rs − δ_qr E_ps), with (pq|rs) = Σ_g L_gpq L_grs.

All is real, and both spins have the same orbitals. A determinant is given as the occupied orbitals of each
spin, in a list that has a single entry if both spins fill the same ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyscf import lib


@dataclass(frozen=True, eq=False)
class OrbitalHamiltonian:
    constant: float
    one_body: np.ndarray  # (N, N)
    vectors: np.ndarray  # (vectors, N, N), each symmetric
    electrons: tuple[int, int]  # up, and at most as many down

    @property
    def size(self) -> int:
        return len(self.one_body)

    @property
    def counts(self) -> tuple[int, ...]:
        """The electrons of each spin that differs."""
        return tuple(dict.fromkeys(self.electrons))

    def lowest(self) -> list[np.ndarray]:
        """The determinant of the first orbitals."""
        return [np.eye(self.size, count) for count in self.counts]

    def rotated(self, orbitals: np.ndarray) -> OrbitalHamiltonian:
        """In the basis of these columns."""
        return replace(
            self, one_body=transformed(self.one_body, orbitals), vectors=transformed(self.vectors, orbitals)
        )

    def traces(self, matrix: np.ndarray) -> np.ndarray:
        """tr(L_g matrix) for each g."""
        return np.tensordot(self.vectors, matrix, 2)

    def potential(self, strengths: np.ndarray) -> np.ndarray:
        """Σ_g strength_g L_g."""
        return np.tensordot(strengths, self.vectors, 1)

    def applied_to(self, columns: np.ndarray) -> np.ndarray:
        """L_g · columns for each g."""
        return right_product(self.vectors, columns)

    def focks(self, determinant: Sequence[np.ndarray]) -> np.ndarray:
        """(spins, N, N)"""
        hartree = self.one_body + self.potential(self.traces(density_of(determinant)))
        halves = map(self.applied_to, determinant)
        return np.array([hartree - np.tensordot(half, half, ([0, 2], [0, 2])) for half in halves])

    def energy_of(self, determinant: Sequence[np.ndarray], focks: np.ndarray | None = None) -> float:
        pairs = zip(determinant, self.focks(determinant) if focks is None else focks, strict=True)
        total = sum(np.vdot(own, (self.one_body + fock) @ own) for own, fock in pairs)
        return self.constant + float(total) / len(determinant)

    def without_core(self, core: int) -> OrbitalHamiltonian:
        """For the other electrons, when the first orbitals stay doubly occupied."""
        if not core:
            return self
        frozen, (n_up, n_down) = [np.eye(self.size, core)], self.electrons
        focks = self.focks(frozen)
        return OrbitalHamiltonian(
            self.energy_of(frozen, focks),
            focks[0, core:, core:].copy(),
            self.vectors[:, core:, core:].copy(),
            (n_up - core, n_down - core),
        )


def density_of(determinant: Sequence[np.ndarray]) -> np.ndarray:
    """Of both spins together."""
    return np.sum([own @ own.T for own in determinant], axis=0) * (2 / len(determinant))


def right_product(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """matrices @ columns as one large product, which is faster than many small ones."""
    return np.tensordot(matrices, columns, 1)


def transformed(matrices: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
    """Cᵀ A C for one matrix or for a stack."""
    return orbitals.T @ right_product(matrices, orbitals)


def symmetric_part(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


def packed(matrices: np.ndarray) -> np.ndarray:
    """The lower triangles, row by row, as PySCF has them."""
    size = matrices.shape[-1]
    return lib.pack_tril(np.ascontiguousarray(matrices, float).reshape(-1, size, size)).reshape(
        *matrices.shape[:-2], -1
    )


def pair_index(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The place of an element in a packed matrix."""
    larger = np.maximum(p, q)
    return larger * (larger + 1) // 2 + np.minimum(p, q)


def pair_orders(size: int) -> np.ndarray:
    """How many elements each of a packed matrix stands for."""
    return packed(2 - np.eye(size))


def unpacked(triangles: np.ndarray) -> np.ndarray:
    return lib.unpack_tril(np.ascontiguousarray(triangles, float))
