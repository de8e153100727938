"""A Hamiltonian in any orbitals: complex, different for each spin, or with a conserved momentum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from ase.units import Hartree

from qmcforce.estimates.goal import Goal
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian, packed, pair_index, transformed
from qmcforce.settings import Settings

# Takes the spins of the two pairs and four arrays of orbitals, and gives (pq|rs) where symmetry allows it.
Repulsion = Callable[[int, int, np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class GeneralHamiltonian:
    constant: float
    one_body: np.ndarray  # (1 or 2, N, N), complex if the integrals are
    repulsion: Repulsion
    electrons: tuple[int, int]
    has_real_orbitals: bool = True  # so that (pq|rs) = (qp|rs)
    # (2N, quantum numbers) of the spin orbitals, whose sums are conserved up to the moduli. Up is even.
    labels: np.ndarray | None = None
    moduli: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    reference: tuple[int, ...] | None = None  # spin orbitals, if the lowest determinant is not to be sought
    sector: np.ndarray | None = None  # the sum of labels that is wanted, if any
    is_spin_lattice: bool = False  # every orbital holds exactly one electron
    unit: float = Hartree  # of energy, in eV
    has_open_shell: bool = False  # of plane waves, so that another total momentum may lie lower

    @property
    def size(self) -> int:
        return self.one_body.shape[1]

    @property
    def is_plain(self) -> bool:
        """Whether both spins have the same real orbitals."""
        return self.has_real_orbitals and len(self.one_body) == 1 and not np.iscomplexobj(self.one_body)

    def pair_matrix(self) -> np.ndarray:
        """Of a plain one: (pq|rs) over packed pairs."""
        p, q = np.tril_indices(self.size)
        return np.asarray(self.repulsion(0, 0, p[:, None], q[:, None], p, q), float)

    def goal(self, settings: Settings) -> Goal:
        return Goal.from_settings(settings, 1).loosened(energy=Hartree / self.unit)

    @property
    def spin_labels(self) -> np.ndarray:
        return np.zeros((2 * self.size, 0), int) if self.labels is None else self.labels


def from_matrices(matrices: np.ndarray, size: int) -> Repulsion:
    """From (1 or 3, pairs, pairs) for up with up, down with down and up with down.

    Pairs are packed or not.
    """

    def repulsion(
        first: int, second: int, p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        is_packed = matrices.shape[1] < size**2
        left, right = (pair_index(p, q), pair_index(r, s)) if is_packed else (p * size + q, r * size + s)
        if len(matrices) == 1 or first == second:
            return matrices[min(first, len(matrices) - 1), left, right]
        return matrices[2, right, left] if first else matrices[2, left, right]

    return repulsion


def from_vectors(
    hamiltonian: OrbitalHamiltonian, orbitals: np.ndarray, labels: np.ndarray, unit: float = Hartree
) -> GeneralHamiltonian:
    """In `orbitals` (1 or 2, N, N), the first of which are filled. The labels are parities."""
    up, *down = (packed(transformed(hamiltonian.vectors, own)) for own in orbitals)
    matrices = np.array([up.T @ up, *(product for own in down for product in (own.T @ own, up.T @ own))])
    n_up, n_down = hamiltonian.electrons
    return GeneralHamiltonian(
        hamiltonian.constant,
        orbitals.mT @ hamiltonian.one_body @ orbitals,
        from_matrices(matrices, hamiltonian.size),
        hamiltonian.electrons,
        labels=labels,
        moduli=np.full(labels.shape[1], 2),
        reference=(*range(0, 2 * n_up, 2), *range(1, 2 * n_down, 2)),
        unit=unit,
    )
