"""Occupied orbitals that a plane-wave program has made.

They belong to one geometry, and are never changed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class WaveBands(NamedTuple):
    """Orbitals that share their waves exp(i(k + G)·r), where k is the twist."""

    indices: np.ndarray  # (waves, 3) of G, in the reciprocal vectors of the user's cell
    coefficients: np.ndarray  # (orbitals, waves)


@dataclass(frozen=True, eq=False)
class WaveOrbitals:
    spins: tuple[tuple[WaveBands, ...], ...]  # for each spin, or one for both
    is_real: bool

    def reach(self, to_mesh: np.ndarray) -> np.ndarray:
        """(3,) the largest indices, in the reciprocal vectors of the cell `to_mesh` @ the user's."""
        return np.max([np.abs(own.indices @ to_mesh.T).max(axis=0) for spin in self.spins for own in spin], 0)

    def transforms(self, spin: int, to_mesh: np.ndarray, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        """Each orbital's coefficients, in the order of an FFT over that cell."""
        for indices, coefficients in self.spins[spin]:
            places = tuple((indices @ to_mesh.T % shape).T)
            for own in coefficients:
                transform = np.zeros(shape, complex)
                transform[places] = own
                yield transform

    def to_tree(self) -> dict[str, Any]:
        spins = [{"bands": [own._asdict() for own in spin]} for spin in self.spins]
        return {"spins": spins, "is_real": self.is_real}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> WaveOrbitals:
        spins = tuple(tuple(WaveBands(**own) for own in spin["bands"]) for spin in tree["spins"])
        return cls(spins, bool(tree["is_real"]))
