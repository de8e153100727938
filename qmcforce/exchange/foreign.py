"""Another program's wavefunction, as every reader hands it over. All is in atomic units."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmcforce.errors import InputError, QMCWarning
from qmcforce.exchange.shells import ForeignShell
from qmcforce.system.tables import Potential

_WHOLE = 0.01


class Determinants(NamedTuple):
    up: np.ndarray  # (determinants, up electrons) the orbitals of each, rising
    down: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Foreign:
    symbols: list[str]
    positions: np.ndarray
    cell: np.ndarray | None
    twist: np.ndarray  # in fractions of the reciprocal vectors
    shells: list[ForeignShell]
    potentials: list[Potential]  # for each atom
    orbitals: list[np.ndarray]  # (functions, orbitals) for each spin, or one for both
    determinants: Determinants


def filled(occupations: Sequence[np.ndarray], electrons: Sequence[int]) -> Determinants:
    """The determinant of the most occupied orbitals. There are occupations for each spin, or one for both."""
    total = sum(float(own.sum()) for own in occupations)
    if abs(total - sum(electrons)) > 0.5:
        raise InputError(f"the occupations add up to {total:g}, but there are {sum(electrons)} electrons")
    left, chosen = [np.array(own, float) for own in occupations], []
    for spin, count in zip((0, -1), electrons, strict=True):
        if count > len(occupations[spin]):
            raise InputError(f"{len(occupations[spin])} orbitals cannot hold {count} electrons of one spin")
        chosen.append(np.sort(np.argsort(-occupations[spin], kind="stable")[:count]))
        left[spin][chosen[-1]] -= 1
    if (largest := max(np.abs(own).max(initial=0) for own in left)) > _WHOLE:
        warnings.warn(
            f"The imported occupations differ from those of one determinant by up to {largest:.2g}. "
            "The most occupied orbitals are filled",
            QMCWarning,
            stacklevel=2,
        )
    return Determinants(chosen[0][None], chosen[1][None], np.ones(1))
