"""How orbitals that make a determinant's energy stationary answer a change of the Hamiltonian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian, symmetric_part, transformed
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity

# In hartree. A rotation that is softer is free by symmetry, as in OH, and no move of the nuclei drives it.
_FLATNESS = 1e-4


class OrbitalSet(NamedTuple):
    """Orbitals that turn together. A restricted determinant has one set, and an unrestricted one two."""

    orbitals: np.ndarray  # (N, N), in the Hamiltonian's basis
    counts: tuple[int, ...]  # how many of them each of its spins fills

    @property
    def rotations(self) -> Rotations:
        return Rotations(len(self.orbitals), self.counts[0], self.counts[-1])


class HartreeFockConditions:
    """r_pi = Σ_spin (n_i − n_p) F_pi = 0, for the rotations of all sets in one row."""

    def __init__(self, hamiltonian: OrbitalHamiltonian, sets: Sequence[OrbitalSet]) -> None:
        self._hamiltonian, self.sets = hamiltonian, sets
        self._rotations = [own.rotations for own in sets]
        self._edges = np.cumsum([own.size for own in self._rotations])[:-1]
        self.determinant = [own.orbitals[:, :count] for own in sets for count in own.counts]
        focks = hamiltonian.focks(self.determinant)
        self.energy = hamiltonian.energy_of(self.determinant, focks)
        by_set = np.split(focks, len(sets))
        self.focks = [transformed(fock, own.orbitals) for fock, own in zip(by_set, sets, strict=True)]

    @property
    def residuals(self) -> np.ndarray:
        pairs = zip(self._rotations, self.focks, strict=True)
        return np.concatenate([(own.moved * own.select(focks)).sum(axis=0) for own, focks in pairs])

    def by_rotations(self, by_orbitals: Sequence[np.ndarray]) -> np.ndarray:
        """A gradient by the rotations, from each set's X as `Sensitivity.by_orbitals` defines it."""
        return np.concatenate(
            [own.select(x - x.T) for own, x in zip(self._rotations, by_orbitals, strict=True)]
        )

    def generators(self, angles: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self._rotations, np.split(angles, self._edges), strict=True)
        return [own.generators(part[None])[0] for own, part in pairs]

    def hessian(self) -> np.ndarray:
        """∂r/∂κ, which is symmetric where r = 0."""
        charges, blocks = [], []
        for own, rotations, focks in zip(self.sets, self._rotations, self.focks, strict=True):
            vectors, n = transformed(self._hamiltonian.vectors, own.orbitals), own.counts[0]
            charges.append(rotations.select(vectors) * rotations.moved.sum(axis=0))
            blocks.append(_within_set(vectors, n, rotations, focks))
        charge = np.hstack(charges)
        hessian = charge.T @ charge * (4 / len(self.determinant))
        for start, block in zip([0, *self._edges], blocks, strict=True):
            hessian[start : start + len(block), start : start + len(block)] += block
        return symmetric_part(hessian)

    def add_multipliers(self, sensitivity: Sensitivity, multipliers: np.ndarray) -> None:
        """Add the derivatives of Σ multiplier · r by the Hamiltonian."""
        weights = []
        for own, rotations, part in zip(
            self.sets, self._rotations, np.split(multipliers, self._edges), strict=True
        ):
            lower = np.zeros((len(rotations.moved), *own.orbitals.shape))
            lower[:, rotations.targets, rotations.sources] = rotations.moved * part
            weights += list(transformed(symmetric_part(lower), own.orbitals.T))
        sensitivity.add_fock(self._hamiltonian, self.determinant, weights)


def _within_set(vectors: np.ndarray, n: int, rotations: Rotations, focks: np.ndarray) -> np.ndarray:
    """The Hessian's part that is not Coulomb: exchange, and the turning of the Fock matrices."""
    p, i = rotations.targets[:, None], rotations.sources[:, None]
    q, j = p.T, i.T
    exchange = np.tensordot(vectors, vectors[:, :n, :n], (0, 0))[p, q, i, j]
    exchange += np.tensordot(vectors[:, :, :n], vectors[:, :, :n], (0, 0))[p, j, q, i]
    block = -exchange * (rotations.moved.T @ rotations.moved)
    for moved, fock in zip(rotations.moved, focks, strict=True):
        turned = fock[p, q] * (i == j) - fock[p, j] * (q == i) - (p == q) * fock[j, i] + (p == j) * fock[q, i]
        block += moved[:, None] * turned
    return block


def stiff_inverse(hessian: np.ndarray, flatness: float = _FLATNESS) -> np.ndarray:
    """The inverse on the directions that are not flat."""
    sizes, axes = np.linalg.eigh(hessian)
    stiff = np.abs(sizes) > flatness
    return (axes[:, stiff] / sizes[stiff]) @ axes[:, stiff].T
