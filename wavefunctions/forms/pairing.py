"""Geminal powers and Pfaffians (Nakano et al., JCP 152, 204121, 2020, Sec. III)."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.linalg

from qmcforce.wavefunctions.antisymmetric.pfaffian import Pfaffian
from qmcforce.wavefunctions.antisymmetric.state import Antisymmetric, make_antisymmetric
from qmcforce.wavefunctions.forms.form import FormParametrisation, Target
from qmcforce.wavefunctions.forms.frames import aligned, carrying_rotation, leading_directions
from qmcforce.wavefunctions.forms.skew import Pairs, log_pfaffian, natural_pairs


class Restriction(NamedTuple):
    """The pairing may use only these functions, and pair only some of them."""

    functions: np.ndarray  # (orbitals, functions)
    allowed: np.ndarray  # (functions, functions)


@dataclass(frozen=True, eq=False)
class Pairing:
    determinant_ansatz: ClassVar[str | None] = None
    breaks_bonds: ClassVar[bool] = True

    electrons: tuple[int, int]
    matrix: np.ndarray  # antisymmetric, over the orbitals with spin up and then with spin down
    unpaired: np.ndarray  # (orbitals, count) with spin up
    triplets: bool  # whether equal spins may pair
    rank: int | None = None  # the most natural pairs that it may have
    restriction: Restriction | None = None  # belongs to one geometry, and is not stored

    @property
    def n_orbitals(self) -> int:
        return len(self.unpaired)

    @property
    def n_pairs(self) -> int:
        return (sum(self.electrons) - self.unpaired.shape[1]) // 2

    @functools.cached_property
    def pairs(self) -> Pairs:
        return natural_pairs(self.matrix)

    @property
    def family(self) -> Target | None:
        count = None if self.rank is None else self.rank + self.unpaired.shape[1]
        return Target(True, self.triplets, count) if self.restriction is None else None

    def leading_orbitals(self) -> tuple[np.ndarray, np.ndarray]:
        up, down = np.split(self.matrix, 2)
        paired = leading_directions(up, self.electrons[0] - self.unpaired.shape[1])
        return np.hstack([paired, self.unpaired]), leading_directions(down, self.electrons[1])

    def rotated(self, rotation: np.ndarray) -> Pairing:
        both = scipy.linalg.block_diag(rotation, rotation)
        return self.changed(
            matrix=both @ self.matrix @ both.T, unpaired=rotation @ self.unpaired, restriction=None
        )

    def mixing_gradient(self, by_tables: np.ndarray, to_functions: np.ndarray) -> np.ndarray:
        n = len(to_functions)
        opposite, unpaired, equal = np.split(by_tables, [n * n, n * (n + self.unpaired.shape[1])])
        opposite = opposite.reshape(n, n)
        up, down = equal.reshape(2, n, n) if equal.size else [0 * opposite] * 2
        both = scipy.linalg.block_diag(to_functions, to_functions)
        by_spin = np.block([[up, opposite], [-opposite.T, down]]) @ (both @ self.matrix @ both.T).conj().T
        by_unpaired = unpaired.reshape(n, -1) @ (to_functions @ self.unpaired).conj().T
        return by_spin[:n, :n] + by_spin[n:, n:] + by_unpaired

    def towards(self, other: Pairing, to_functions: np.ndarray) -> np.ndarray:
        matrix = aligned(other.matrix.reshape(-1, 1), self.matrix.ravel()).reshape(self.matrix.shape)
        both, n = scipy.linalg.block_diag(to_functions, to_functions), len(to_functions)
        change = both @ (matrix - self.matrix) @ both.T
        unpaired = to_functions @ (aligned(other.unpaired, self.unpaired) - self.unpaired)
        # Each pair of equal spins stands twice in its block.
        equal = [change[:n, :n] / 2, change[n:, n:] / 2] if self.triplets else []
        return np.concatenate([own.ravel() for own in (change[:n, n:], unpaired, *equal)])

    def changed(self, **changes: Any) -> Pairing:
        return dataclasses.replace(self, **changes)

    def truncated(self) -> Pairing:
        return self if self.rank is None else self.changed(matrix=self.pairs.first(self.rank).matrix())

    def without_redundancy(self) -> Pairing:
        """The same Φ but for a factor: the unpaired orbitals are orthonormal, and no pair uses them."""
        if not self.unpaired.size:
            return self
        unpaired, one = np.linalg.qr(self.unpaired)[0], np.eye(self.n_orbitals)
        rest = scipy.linalg.block_diag(one - unpaired @ unpaired.conj().T, one)
        return self.changed(matrix=rest @ self.matrix @ rest.T, unpaired=unpaired)

    def tables(self, to_functions: np.ndarray) -> Antisymmetric:
        (p, q, weights), m = self.pairs.first(self.rank), self.n_orbitals
        p, q = p * np.sqrt(weights), q * np.sqrt(weights)
        paired = np.hstack([p, q]) if self.triplets else p + q
        n_functions, n_unpaired = len(to_functions), self.unpaired.shape[1]
        relative = weights / weights[self.n_pairs - 1]
        emphasis = np.append(
            np.tile(relative / np.maximum(relative, 1) ** 2, 1 + self.triplets), np.ones(n_unpaired)
        )
        n_derivatives = n_functions * ((3 if self.triplets else 1) * n_functions + n_unpaired)
        form = Pfaffian(n_derivatives, n_unpaired, self.triplets, emphasis)
        up = to_functions @ np.hstack([paired[:m], self.unpaired])
        return make_antisymmetric(self.electrons, up, to_functions @ paired[m:], form)

    def amplitudes(self, up: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.block([[up, np.zeros_like(up)], [np.zeros_like(down), down]])
        border = rows[..., : self.n_orbitals] @ self.unpaired
        corner = np.zeros((*border.shape[:-2], border.shape[-1], border.shape[-1]))
        return log_pfaffian(np.block([[rows @ self.matrix @ rows.mT, border], [-border.mT, corner]]))

    def parametrisation(self, levels: np.ndarray) -> FormParametrisation:
        from qmcforce.wavefunctions.forms.pairing_parametrisation import PairingParametrisation

        return PairingParametrisation(self, levels)

    def carried(self, old_levels: np.ndarray, new_levels: np.ndarray, transport: np.ndarray) -> Pairing:
        leading = leading_directions(self.matrix[self.n_orbitals :], self.electrons[1])
        return self.rotated(carrying_rotation(leading, old_levels, new_levels, transport))

    def to_tree(self) -> dict[str, Any]:
        return {
            "pairing": {
                "matrix": self.matrix,
                "unpaired": self.unpaired,
                "triplets": self.triplets,
                "rank": self.rank,
                "electrons": list(self.electrons),
            }
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> Pairing:
        return cls(tuple(tree["electrons"]), tree["matrix"], tree["unpaired"], tree["triplets"], tree["rank"])
