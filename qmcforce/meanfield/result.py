"""The outcome of a mean-field calculation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class MeanField:
    """Orbitals in PySCF's order of basis functions, in atomic units.

    If each spin has its own, those of spin down follow all those of spin up, and so do their levels.

    In a cell the basis is chi_k(r) = sum_T exp(i k.T) chi(r - R - T), with R the unwrapped position.
    """

    orbitals: np.ndarray  # (n_ao, n_ao - dropped): doubly occupied, singly occupied, virtual
    levels: np.ndarray  # (n_ao - dropped,), ascending within each of those groups
    overlap: np.ndarray  # (n_ao, n_ao)
    energy: float  # the functional's value for the determinant of the occupied orbitals
    dropped: int  # near-dependent directions removed from the basis
    scaled_positions: np.ndarray | None = None  # in the user's cell; lets a warm start follow wrapped atoms
    down_overlap: np.ndarray | None = None  # only if each spin has its own orbitals

    @classmethod
    def joined(cls, spins: Sequence[MeanField]) -> MeanField:
        """The reverse of `by_spin`."""
        if len(spins) == 1:
            return spins[0]
        orbitals, levels = (
            np.hstack([own.orbitals for own in spins]),
            np.hstack([own.levels for own in spins]),
        )
        overlaps = [own.overlap.astype(orbitals.dtype) for own in spins]
        return replace(
            spins[0], orbitals=orbitals, levels=levels, overlap=overlaps[0], down_overlap=overlaps[1]
        )

    @property
    def is_unrestricted(self) -> bool:
        return self.down_overlap is not None

    def by_spin(self) -> list[MeanField]:
        """Each spin's, or the one that they share."""
        if self.down_overlap is None:
            return [self]
        parts = (
            np.split(self.orbitals, 2, axis=1),
            np.split(self.levels, 2),
            (self.overlap, self.down_overlap),
        )
        return [
            replace(self, orbitals=orbitals, levels=levels, overlap=overlap, down_overlap=None)
            for orbitals, levels, overlap in zip(*parts, strict=True)
        ]

    @property
    def is_stand_in(self) -> bool:
        """Whether it only completes imported orbitals, and solves no mean field."""
        return bool(np.isnan(self.energy))

    def made_real(self, n_up: int, n_down: int) -> MeanField:
        """For a twist at which the basis is real. A solver still gives each orbital a phase there."""
        if not np.iscomplexobj(self.orbitals):
            return self
        overlap = self.overlap.real
        duals = overlap @ self.orbitals
        # Each group of equal occupation is lifted clear of the one below, so that the order is kept.
        groups = np.searchsorted([n_down, n_up], np.arange(len(self.levels)), side="right")
        levels = self.levels - self.levels.min() + 1 + groups * (np.ptp(self.levels) + 1)
        sizes, axes = np.linalg.eigh(overlap)
        span = axes[:, self.dropped :] / np.sqrt(sizes[self.dropped :])
        vectors = np.linalg.eigh(span.T @ ((duals * levels) @ duals.conj().T).real @ span)[1]
        return replace(self, orbitals=span @ vectors, overlap=overlap)

    def to_tree(self) -> dict[str, Any]:
        return {
            "orbitals": self.orbitals,
            "levels": self.levels,
            "overlap": self.overlap,
            "energy": self.energy,
            "dropped": self.dropped,
            "scaled_positions": self.scaled_positions,
        } | ({"down_overlap": self.down_overlap} if self.is_unrestricted else {})

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> MeanField:
        scaled_positions = tree.get("scaled_positions")
        return cls(
            orbitals=np.ascontiguousarray(tree["orbitals"]),
            levels=np.asarray(tree["levels"]),
            overlap=np.ascontiguousarray(tree["overlap"]),
            energy=float(tree["energy"]),
            dropped=int(tree["dropped"]),
            scaled_positions=None if scaled_positions is None else np.asarray(scaled_positions),
            down_overlap=tree.get("down_overlap"),
        )
