"""The points that the optimiser can go back to, and the judgement of when it must."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmcforce.estimates.estimate import Estimate
from qmcforce.realspace.optimize.parametrisation import Parametrisation


class Quality(NamedTuple):
    energy: float
    error: float
    variance: float

    @classmethod
    def of(cls, estimate: Estimate) -> Quality:
        return cls(estimate.energy.value, estimate.energy.error, estimate.variance)

    @classmethod
    def typical(cls, steps: Sequence[Quality]) -> Quality:
        """One sample can rule a step's variance, hence the median."""
        energies, errors, variances = np.array(steps).T
        return cls(energies.mean(), float(np.linalg.norm(errors)) / len(errors), float(np.median(variances)))

    def is_above(self, other: Quality, sigmas: float) -> bool:
        return bool(self.energy - other.energy > sigmas * np.hypot(self.error, other.error) + 1e-9)


@dataclass(frozen=True, eq=False)
class Visited:
    parametrisation: Parametrisation
    position: np.ndarray
    quality: Quality
    walkers: list[np.ndarray]


class Safeguard:
    """`recent` is for taking back one bad step, and `best` for a run of them that has crept uphill."""

    def __init__(self, has_cusps: bool) -> None:
        self._has_cusps = has_cusps
        self.recent: Visited | None = None
        self.best: Visited | None = None

    def is_much_worse(self, new: Quality, old: Visited | None) -> bool:
        return old is not None and (new.is_above(old.quality, 5) or self._is_rougher(new, old.quality, 4.0))

    def remember(self, point: Visited) -> bool:
        """Says whether it has become the `recent` one."""
        new = point.quality
        if self.best is None or self._is_better(new, self.best.quality):
            self.best = point
        # A slow rise of the variance must not move the mark that it is judged by.
        if self.recent is not None and self._is_rougher(new, self.recent.quality, 1.5):
            return False
        self.recent = point
        return True

    def _is_better(self, new: Quality, old: Quality) -> bool:
        # Of a hundred rough points, with their long tails, one may well lie 3σ too low.
        sigmas = 5 if self._is_rougher(new, old, 1.5) else 3
        return old.is_above(new, sigmas) or (new.variance < old.variance and not new.is_above(old, 3))

    def _is_rougher(self, new: Quality, old: Quality, factor: float) -> bool:
        """Without cusps one sample can rule the variance, and dropping such steps would bias the rest."""
        return self._has_cusps and new.variance > factor * old.variance + 1e-3
