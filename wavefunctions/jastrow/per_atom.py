"""The terms of J that belong to particular atoms (Nakano et al., JCP 152, 204121, 2020, Eqs. 30 and 34).

    Σ_i Σ_al h^σi_al χ_al(r_i)  +  Σ_{i<j} Σ_al,bm M^σiσj_al,bm χ_al(r_i) χ_bm(r_j)

The orbitals χ are some of the collective term's Gaussians, so these terms only add entries to its h and M.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qmcforce.wavefunctions.shells import Shell

# How many s and p shells an atom couples among themselves. The widest ones hold back the flow of charge
# from one end of a molecule to the other.
_ON_ONE_ATOM = (5, 4)
# How many it couples to a neighbour, and to any other atom: the first choice that gives no more than
# `_MOST_PAIRS_BETWEEN`, or the last.
_BETWEEN_ATOMS = (
    ((3, 2), (3, 2)),
    ((2, 1), (2, 1)),
    ((2, 1), (2, 0)),
    ((2, 1), (1, 0)),
    ((1, 1), (1, 0)),
    ((1, 0), (1, 0)),
)
_MOST_PAIRS_BETWEEN = 400
# An atom's neighbours are at most this many times as far as its nearest one.
_NEIGHBOUR_REACH = 1.35
# Shells are preferred by how near their exponent is to these: the size of a bond, and of a whole atom.
_EXPONENT_WITHIN, _EXPONENT_BETWEEN = 0.4, 0.2


class AtomTerms(NamedTuple):
    """Their coefficients are an equal-spin and an opposite-spin value for each pair, and then those of h."""

    pairs: np.ndarray  # (n, 2) features, the first no later than the second
    one_body: np.ndarray  # (n, 3) a feature, and which value of h it has for each spin

    @classmethod
    def none(cls) -> AtomTerms:
        return cls(np.zeros((0, 2), int), np.zeros((0, 3), int))

    @classmethod
    def among(cls, atoms: Sequence[Sequence[Shell]], distances: np.ndarray, polarised: bool) -> AtomTerms:
        """From each atom's shells. Unless the system is `polarised`, both spins have the same h."""
        own, between = _orbitals(atoms, _ON_ONE_ATOM, _EXPONENT_WITHIN), _pairs_between(atoms, distances)
        within = [pair for atom in own for pair in itertools.combinations_with_replacement(atom, 2)]
        features = np.concatenate(own)
        up = np.arange(len(features))
        return cls(np.array(within + between), np.column_stack([features, up, up + polarised * len(up)]))

    @classmethod
    def from_tree(cls, tree: Mapping[str, np.ndarray] | None) -> AtomTerms:
        return cls(tree["pairs"], tree["one_body"]) if tree else cls.none()

    def to_tree(self) -> dict[str, np.ndarray] | None:
        return {"pairs": self.pairs, "one_body": self.one_body} if self.size else None

    @property
    def size(self) -> int:
        return 2 * len(self.pairs) + len(np.unique(self.one_body[:, 1:]))

    @property
    def n_parameters(self) -> int:
        return self.size - (0 if self._polarised else len(self.pairs))

    @property
    def _polarised(self) -> bool:
        return bool((self.one_body[:, 1] != self.one_body[:, 2]).any())

    def free_directions(self) -> np.ndarray:
        """(coefficients, parameters). Without polarisation a pair's two values change together."""
        moved_by = np.arange(self.size)
        if not self._polarised:
            moved_by -= np.minimum((moved_by + 1) // 2, len(self.pairs))
        return np.eye(self.n_parameters)[moved_by]

    def tables(self, first_slot: int) -> tuple[np.ndarray, np.ndarray]:
        """`Couplings.entries` and `Couplings.one_body`."""
        upper = np.column_stack([self.pairs, first_slot + 2 * np.arange(len(self.pairs))])
        lower = upper[upper[:, 0] != upper[:, 1]][:, [1, 0, 2]]
        after_pairs = first_slot + 2 * len(self.pairs)
        return np.vstack([upper, lower]), self.one_body + np.array([0, after_pairs, after_pairs])


def _pairs_between(atoms: Sequence[Sequence[Shell]], distances: np.ndarray) -> list[tuple[int, int]]:
    reach = _NEIGHBOUR_REACH * np.where(np.eye(len(atoms)), np.inf, distances).min(axis=1)
    are_neighbours = distances <= np.maximum.outer(reach, reach)
    for choice in _BETWEEN_ATOMS:
        near, far = (_orbitals(atoms, counts, _EXPONENT_BETWEEN) for counts in choice)
        pairs: list[tuple[int, int]] = []
        for a, b in itertools.combinations(range(len(atoms)), 2):
            orbitals = near if are_neighbours[a, b] else far
            pairs += itertools.product(orbitals[a], orbitals[b])
        if len(pairs) <= _MOST_PAIRS_BETWEEN:
            break
    return pairs


def _orbitals(atoms: Sequence[Sequence[Shell]], counts: tuple[int, int], exponent: float) -> list[list[int]]:
    """For each atom, the features of that many s and p shells."""
    chosen, first = [], 0
    for shells in atoms:
        starts = first + np.cumsum([0] + [shell.size for shell in shells])
        preferred = np.argsort([abs(np.log(shell.exponents[0] / exponent)) for shell in shells])
        kept = [
            k for l, count in enumerate(counts) for k in [k for k in preferred if shells[k].l == l][:count]
        ]
        chosen.append([feature for k in sorted(kept) for feature in range(starts[k], starts[k + 1])])
        first = starts[-1]
    return chosen
