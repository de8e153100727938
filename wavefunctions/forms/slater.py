"""A single determinant, optimised by rotating occupied orbitals towards empty ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from qmcforce.wavefunctions.antisymmetric.determinant import Determinant
from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric, make_antisymmetric
from qmcforce.wavefunctions.forms.form import (
    RATE,
    Target,
    as_real,
    from_real,
    numbered,
    orbital_mixing_gradient,
)
from qmcforce.wavefunctions.forms.frames import Frame, aligned, canonical_frame, carry


@dataclass(frozen=True, eq=False)
class Slater:
    determinant_ansatz: ClassVar[str | None] = "sd"
    breaks_bonds: ClassVar[bool] = False

    occupied: tuple[np.ndarray, ...]  # (orbitals, electrons) for each spin, or one for both
    # Whether the mean field has orbitals for each spin. Up then uses the first half, and down the rest.
    unrestricted: bool = False

    @classmethod
    def lowest(cls, size: int, electrons: tuple[int, int], dtype: Any, unrestricted: bool = False) -> Slater:
        """The mean field's own determinant."""
        if unrestricted:
            return cls(tuple(np.eye(size, n, -s * size // 2, dtype) for s, n in enumerate(electrons)), True)
        return cls(tuple(np.eye(size, n, dtype=dtype) for n in dict.fromkeys(electrons)))

    @property
    def electrons(self) -> tuple[int, int]:
        return self.occupied[0].shape[1], self.occupied[-1].shape[1]

    @property
    def family(self) -> Target | None:
        return Target()

    @property
    def orbitals(self) -> tuple[np.ndarray, ...]:
        """All that it uses, as for a sum of determinants."""
        return self.occupied

    def leading_orbitals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.occupied[0], self.occupied[-1]

    def rotated(self, rotation: np.ndarray) -> Slater:
        return Slater(tuple(rotation @ own for own in self.occupied), self.unrestricted)

    def mixing_gradient(self, by_tables: np.ndarray, to_functions: np.ndarray) -> np.ndarray:
        return orbital_mixing_gradient(self, by_tables, to_functions)

    def towards(self, other: Slater, to_functions: np.ndarray) -> np.ndarray:
        pairs = zip(self.leading_orbitals(), other.leading_orbitals(), strict=True)
        return (
            Slater(tuple(aligned(new, old) - old for old, new in pairs))
            .tables(to_functions)
            .by_function.ravel()
        )

    def tables(self, to_functions: np.ndarray) -> Antisymmetric:
        spins = [to_functions @ c for c in self.occupied]
        return make_antisymmetric(self.electrons, spins[0], spins[-1], Determinant(2 * spins[0].size))

    def amplitudes(self, up: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = np.linalg.slogdet(up @ self.occupied[0]), np.linalg.slogdet(down @ self.occupied[-1])
        return first.sign * second.sign, first.logabsdet + second.logabsdet

    def parametrisation(self, levels: np.ndarray) -> SlaterParametrisation:
        return SlaterParametrisation(self, levels)

    def carried(self, old_levels: np.ndarray, new_levels: np.ndarray, transport: np.ndarray) -> Slater:
        carried = (
            self.embedded(carry(c[own], old_levels[own], new_levels[own], transport[own, own]), own)
            for c, own in zip(self.occupied, self.ranges, strict=True)
        )
        return Slater(tuple(carried), self.unrestricted)

    @property
    def ranges(self) -> list[slice]:
        """Of the mean field's orbitals, those that each of `occupied` may use."""
        half = len(self.occupied[0]) // 2
        return [slice(half), slice(half, None)] if self.unrestricted else [slice(None)] * len(self.occupied)

    def embedded(self, columns: np.ndarray, own: slice) -> np.ndarray:
        """With zeros for the orbitals outside one of the `ranges`."""
        if not self.unrestricted:
            return np.ascontiguousarray(columns)
        whole = np.zeros((2 * len(columns), columns.shape[1]), columns.dtype)
        whole[own] = columns
        return whole

    def to_tree(self) -> dict[str, Any]:
        return {"unrestricted" if self.unrestricted else "occupied": numbered(self.occupied)}


class SlaterParametrisation:
    """The metric is 1 for each spin, and the stiffness is the gap between the two levels."""

    def __init__(self, origin: Slater, levels: np.ndarray) -> None:
        self._frames, self._unrestricted = [], origin.unrestricted
        for c, own in zip(origin.occupied, origin.ranges, strict=True):
            occupied, empty, gaps = canonical_frame(levels[own], c[own])
            self._frames.append(Frame(origin.embedded(occupied, own), origin.embedded(empty, own), gaps))
        self._rotations = [np.zeros(frame.gaps.shape, frame.empty.dtype) for frame in self._frames]
        gaps = np.concatenate([frame.gaps.ravel() for frame in self._frames])
        self._spins = 2 / len(self._frames)
        self._stiffness = self._spins * np.repeat(
            np.maximum(gaps, 0) + RATE, self._rotations[0].itemsize // 8
        )
        self.size = len(self._stiffness)

    def form(self, coordinates: np.ndarray) -> Slater:
        pairs = zip(self._frames, from_real(coordinates, *self._rotations), strict=True)
        return Slater(
            tuple(frame.occupied + frame.empty @ rotation for frame, rotation in pairs), self._unrestricted
        )

    def gradient(self, by_tables: np.ndarray, to_functions: np.ndarray) -> np.ndarray:
        by_spin = to_functions.conj().T @ by_tables.reshape(2, len(to_functions), -1)
        pairs = zip(self._frames, by_spin if len(self._frames) == 2 else [by_spin.sum(axis=0)], strict=True)
        return as_real(*(frame.empty.conj().T @ own[:, : frame.gaps.shape[1]] for frame, own in pairs))

    def steps(self, coordinates: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, float]:
        steps = -gradients / (2 * self._stiffness)
        return steps, self._spins * float(np.sum(steps.mean(axis=0) ** 2))

    def slack(self, coordinates: np.ndarray) -> np.ndarray:
        return np.zeros(self.size)
