"""The terms of J that belong to particular atoms (Nakano et al., JCP 152, 204121, 2020, Eqs. 30 and 34).

    Σ_i Σ_al h^σi_al χ_al(r_i)  +  Σ_{i<j} Σ_al,bm M^σiσj_al,bm χ_al(r_i) χ_bm(r_j)

The orbitals χ are some of the collective term's Gaussians, so these terms only add entries to its h and M.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmcforce.wavefunctions.shells import Shell

# How many s and p shells an atom couples among themselves.
_ON_ONE_ATOM = (3, 2)
# How many it couples to other atoms: the first choice that gives no more than this many pairs, or the last.
_BETWEEN_ATOMS, _MOST_PAIRS_BETWEEN = ((3, 2), (2, 1), (1, 1), (2, 0), (1, 0)), 200
# Shells are preferred by how near their exponent is to this one, the size of a bond.
_VALENCE_EXPONENT = 0.4


class AtomTerms(NamedTuple):
    """Their coefficients are an equal-spin and an opposite-spin value for each pair, and then those of h."""

    pairs: np.ndarray  # (n, 2) features, the first no later than the second
    one_body: np.ndarray  # (n, 3) a feature, and which value of h it has for each spin

    @classmethod
    def none(cls) -> AtomTerms:
        return cls(np.zeros((0, 2), int), np.zeros((0, 3), int))

    @classmethod
    def among(cls, atoms: Sequence[Sequence[Shell]], polarised: bool) -> AtomTerms:
        """From each atom's shells. Unless the system is `polarised`, both spins have the same h."""
        own = _orbitals(atoms, _ON_ONE_ATOM)
        for counts in _BETWEEN_ATOMS:
            shared = _orbitals(atoms, counts)
            between = [pair for a, b in itertools.combinations(shared, 2) for pair in itertools.product(a, b)]
            if len(between) <= _MOST_PAIRS_BETWEEN:
                break
        within = [pair for atom in own for pair in itertools.combinations_with_replacement(atom, 2)]
        features = np.concatenate(own)
        up = np.arange(len(features))
        return cls(np.array(within + between), np.column_stack([features, up, up + polarised * len(up)]))

    @property
    def size(self) -> int:
        return 2 * len(self.pairs) + len(np.unique(self.one_body[:, 1:]))

    def tables(self, first_slot: int) -> tuple[np.ndarray, np.ndarray]:
        """`Couplings.entries` and `Couplings.one_body`."""
        upper = np.column_stack([self.pairs, first_slot + 2 * np.arange(len(self.pairs))])
        lower = upper[upper[:, 0] != upper[:, 1]][:, [1, 0, 2]]
        after_pairs = first_slot + 2 * len(self.pairs)
        return np.vstack([upper, lower]), self.one_body + np.array([0, after_pairs, after_pairs])


def _orbitals(atoms: Sequence[Sequence[Shell]], counts: tuple[int, int]) -> list[list[int]]:
    """For each atom, the features of that many s and p shells."""
    chosen, first = [], 0
    for shells in atoms:
        starts = first + np.cumsum([0] + [shell.size for shell in shells])
        preferred = np.argsort([abs(np.log(shell.exponents[0] / _VALENCE_EXPONENT)) for shell in shells])
        kept = [
            k for l, count in enumerate(counts) for k in [k for k in preferred if shells[k].l == l][:count]
        ]
        chosen.append([feature for k in sorted(kept) for feature in range(starts[k], starts[k + 1])])
        first = starts[-1]
    return chosen
