"""A sum of determinants over one set of orthonormal orbitals, or one set for each spin."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from qmcforce.wavefunctions.antisymmetric.expansion import DeterminantSum
from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric, make_antisymmetric
from qmcforce.wavefunctions.forms.form import (
    RATE,
    Target,
    as_real,
    from_numbered,
    from_real,
    numbered,
    orbital_mixing_gradient,
)
from qmcforce.wavefunctions.forms.frames import aligned, canonical_frame, carrying_rotation
from qmcforce.wavefunctions.forms.slater import Slater

# Keeps the steps of nearly empty orbitals moderate. Much above their occupations, it would stall them.
_LEAST_OCCUPATION = 0.002


@dataclass(frozen=True, eq=False)
class Multideterminant:
    determinant_ansatz: ClassVar[str | None] = "multideterminant"
    breaks_bonds: ClassVar[bool] = False

    orbitals: tuple[np.ndarray, ...]  # (mean-field orbitals, orbitals in use) for each spin, or one for both
    up: np.ndarray  # (determinants, up electrons) the orbitals of each, in the order of its columns
    down: np.ndarray
    coefficients: np.ndarray
    # (determinants, functions) orthonormal sums of one total spin, within which the coefficients stay.
    spin_functions: np.ndarray | None = None

    @property
    def electrons(self) -> tuple[int, int]:
        return self.up.shape[1], self.down.shape[1]

    @property
    def family(self) -> Target | None:
        return None

    def leading_orbitals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.leading()[0].leading_orbitals()

    def rotated(self, rotation: np.ndarray) -> Multideterminant:
        return dataclasses.replace(self, orbitals=tuple(rotation @ own for own in self.orbitals))

    def mixing_gradient(self, by_tables: np.ndarray, to_functions: np.ndarray) -> np.ndarray:
        return orbital_mixing_gradient(self, by_tables, to_functions)

    def towards(self, other: Multideterminant, to_functions: np.ndarray) -> np.ndarray:
        before, after = (own.tables(to_functions).by_function for own in (self, other))
        coefficients = aligned(other.coefficients[:, None], self.coefficients)
        return np.append(after - before, coefficients - self.coefficients)

    def leading(self) -> tuple[Slater, float]:
        """The largest determinant, and its overlap with the sum."""
        d = np.abs(self.coefficients).argmax()
        up, down = self.orbitals[0][:, self.up[d]], self.orbitals[-1][:, self.down[d]]
        overlap = abs(self.coefficients[d]) / np.linalg.norm(self.coefficients)
        return Slater((up,) if np.array_equal(up, down) else (up, down)), float(overlap)

    def occupations(self, size: int) -> list[np.ndarray]:
        """Of `size` orbitals, for each spin."""
        weights = np.abs(self.coefficients / np.linalg.norm(self.coefficients)) ** 2
        return [
            np.bincount(own.ravel(), np.repeat(weights, own.shape[1]), size) for own in (self.up, self.down)
        ]

    def tables(self, to_functions: np.ndarray) -> Antisymmetric:
        spins = [to_functions @ c for c in self.orbitals]
        padded = np.pad(self.down, [(0, 0), (0, self.up.shape[1] - self.down.shape[1])])
        (up, of_up), (down, of_down) = (
            np.unique(own, axis=0, return_inverse=True) for own in (self.up, padded)
        )
        form = DeterminantSum(
            n_derivatives=2 * spins[0].size + len(self.coefficients),
            strings=np.vstack([up, down]).astype(int),
            first_strings=np.cumsum([0, len(up), len(down)]),
            terms=np.column_stack([of_up.ravel(), len(up) + of_down.ravel()]),
            coefficients=self.coefficients.astype(spins[0].dtype),
        )
        return make_antisymmetric(self.electrons, spins[0], spins[-1], form)

    def amplitudes(self, up: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def determinants(rows: np.ndarray, occupations: np.ndarray) -> np.ndarray:
            strings, which = np.unique(occupations, axis=0, return_inverse=True)
            return np.linalg.det(np.moveaxis(rows[..., strings], -2, -3))[..., which.ravel()]

        terms = determinants(up @ self.orbitals[0], self.up) * determinants(
            down @ self.orbitals[-1], self.down
        )
        total = terms @ self.coefficients
        return np.sign(total), np.log(np.abs(total))

    def parametrisation(self, levels: np.ndarray) -> MultideterminantParametrisation:
        return MultideterminantParametrisation(self, levels)

    def carried(
        self, old_levels: np.ndarray, new_levels: np.ndarray, transport: np.ndarray
    ) -> Multideterminant:
        # An excited state's own determinants are no ground state of anything, but its first orbitals are.
        is_adapted = self.spin_functions is not None
        filled = self.orbitals[0][:, : self.down.shape[1]] if is_adapted else self.leading_orbitals()[1]
        return self.rotated(carrying_rotation(filled, old_levels, new_levels, transport))

    def to_tree(self) -> dict[str, Any]:
        return {
            "determinants": {
                "orbitals": numbered(self.orbitals),
                "up": self.up,
                "down": self.down,
                "coefficients": self.coefficients,
            }
            | ({} if self.spin_functions is None else {"spin_functions": self.spin_functions})
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Multideterminant:
        return cls(
            from_numbered(tree["orbitals"]),
            tree["up"],
            tree["down"],
            tree["coefficients"],
            tree.get("spin_functions"),
        )


class MultideterminantParametrisation:
    """The coefficients, then each orbital's admixture of all others. Stiffnesses come from the levels."""

    def __init__(self, origin: Multideterminant, levels: np.ndarray) -> None:
        dtype, width = origin.orbitals[0].dtype, origin.orbitals[0].shape[1]
        coefficients = (origin.coefficients / np.linalg.norm(origin.coefficients)).astype(dtype)
        self._origin = dataclasses.replace(origin, coefficients=coefficients)
        self._bases = [np.hstack([c, canonical_frame(levels, c).empty]) for c in origin.orbitals]
        energies = [levels @ np.abs(basis) ** 2 for basis in self._bases]
        sums = energies[0][origin.up].sum(axis=1) + energies[-1][origin.down].sum(axis=1)
        metrics, gaps = [np.ones(len(sums))], [sums - sums.min()]
        by_spin = origin.occupations(len(levels))
        moves = [(n[:width] + _LEAST_OCCUPATION) * (1 + _LEAST_OCCUPATION - n[:, None]) for n in by_spin]
        for metric, own in zip(moves if len(energies) == 2 else [moves[0] + moves[1]], energies, strict=True):
            # Among the orbitals in use the coefficients can make the same change, and the two must share it.
            metric[:width] = 2 * np.maximum(metric[:width], metric[:width].T)
            metrics.append(metric)
            gaps.append(np.abs(own[:, None] - own[:width]))
        self._templates = [np.zeros(metric.shape, dtype) for metric in metrics]
        self._metric, gap = (np.repeat(as_real(*parts), dtype.itemsize // 8) for parts in (metrics, gaps))
        self._stiffness, self.size = self._metric * (gap + RATE), len(gap)

    def form(self, coordinates: np.ndarray) -> Multideterminant:
        (shift, *mixings), origin = from_real(coordinates, *self._templates), self._origin
        parts = zip(origin.orbitals, self._bases, mixings, strict=True)
        orbitals = tuple(scipy.linalg.polar(c + basis @ mixing)[0] for c, basis, mixing in parts)
        return dataclasses.replace(origin, orbitals=orbitals, coefficients=origin.coefficients + shift)

    def gradient(self, by_tables: np.ndarray, to_functions: np.ndarray) -> np.ndarray:
        by_orbitals, by_coefficients = np.split(by_tables, [-len(self._origin.coefficients)])
        by_spin = to_functions.conj().T @ by_orbitals.reshape(2, len(to_functions), -1)
        pairs = zip(self._bases, by_spin if len(self._bases) == 2 else [by_spin.sum(axis=0)], strict=True)
        mixings = [basis.conj().T @ own for basis, own in pairs]
        for mixing in mixings:
            # Only rotations among the orbitals in use, which keep them orthonormal.
            inner = mixing[: mixing.shape[1]]
            inner[...] = (inner - inner.conj().T) / 2
        if (allowed := self._origin.spin_functions) is not None:
            by_coefficients = allowed @ (allowed.T @ by_coefficients)
        return as_real(by_coefficients, *mixings)

    def steps(self, coordinates: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, float]:
        steps = -gradients / (2 * self._stiffness)
        return steps, float(self._metric @ steps.mean(axis=0) ** 2)

    def slack(self, coordinates: np.ndarray) -> np.ndarray:
        return np.zeros(self.size)
