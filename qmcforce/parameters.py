"""All that defines a wavefunction, as plain data that can be stored and carried to another geometry."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmcforce.meanfield import MeanField
from qmcforce.wavefunctions.jastrow.factor import JastrowFactor


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The orbitals at one twist. A molecule has one, Γ."""

    twist: tuple[float, ...]  # in fractions of the reciprocal vectors
    weight: float
    mean_field: MeanField
    # (mean-field orbitals, electrons) for each spin, or one for both. None: the mean field's own.
    occupied: tuple[np.ndarray, ...] | None = None

    def occupied_or_default(self, n_up: int, n_down: int) -> tuple[np.ndarray, ...]:
        if self.occupied is not None:
            return self.occupied
        size, dtype = len(self.mean_field.levels), self.mean_field.orbitals.dtype
        return tuple(np.eye(size, n, dtype=dtype) for n in ((n_up,) if n_up == n_down else (n_up, n_down)))

    def with_occupied(self, occupied: tuple[np.ndarray, ...]) -> Orbitals:
        return dataclasses.replace(self, occupied=tuple(np.ascontiguousarray(c) for c in occupied))

    def to_tree(self) -> dict[str, Any]:
        return {
            "twist": np.array(self.twist),
            "weight": self.weight,
            "mean_field": self.mean_field.to_tree(),
            "occupied": None if self.occupied is None else {str(k): c for k, c in enumerate(self.occupied)},
        }

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Orbitals:
        orbitals = cls(tuple(tree["twist"].tolist()), tree["weight"], MeanField.from_tree(tree["mean_field"]))
        stored = tree["occupied"]
        return (
            orbitals if stored is None else orbitals.with_occupied(tuple(stored[k] for k in sorted(stored)))
        )


@dataclass(frozen=True, eq=False)
class Parameters:
    jastrow: JastrowFactor
    orbitals: tuple[Orbitals, ...]

    @property
    def twist_weights(self) -> np.ndarray:
        return np.array([orbitals.weight for orbitals in self.orbitals])

    def to_tree(self) -> dict[str, Any]:
        return {"jastrow": self.jastrow.to_tree(), "orbitals": [o.to_tree() for o in self.orbitals]}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Parameters:
        return cls(JastrowFactor.from_tree(tree["jastrow"]), tuple(map(Orbitals.from_tree, tree["orbitals"])))
