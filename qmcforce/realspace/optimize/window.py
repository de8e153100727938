"""The last steps of an optimisation, over which its parameters are averaged."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from qmcforce.estimates.estimate import Estimate, Part
from qmcforce.realspace.optimize.jitter import Prior, noise_share
from qmcforce.realspace.optimize.parametrisation import Step
from qmcforce.realspace.optimize.record import OptimisationRecord


class _Visit(NamedTuple):
    step: Step
    position: np.ndarray  # after it
    gradient: Part
    strain: Part


class Window:
    def __init__(self, length: int, prior: Prior, has_whole_forces: bool) -> None:
        self._prior, self._has_whole_forces = prior, has_whole_forces
        self._visits: deque[_Visit] = deque(maxlen=length)

    @property
    def is_full(self) -> bool:
        return len(self._visits) == self._visits.maxlen

    @property
    def mean_position(self) -> np.ndarray:
        return np.mean([visit.position for visit in self._visits], axis=0)

    def add(self, step: Step, position: np.ndarray, estimate: Estimate) -> None:
        gradient, strain = (own._replace(factors=np.zeros(0)) for own in (estimate.gradient, estimate.strain))
        self._visits.append(_Visit(step, position, gradient, strain))

    def clear(self) -> None:
        self._visits.clear()

    def is_level(self, report: OptimisationRecord) -> bool:
        """Whether the mean gradient promises at most twice what noise would. `report` gets what is left."""
        steps, _, gradients, strains = zip(*self._visits, strict=True)
        noise = sum(step.noise for step in steps) / len(steps) ** 2
        slope = np.mean([step.gradients for step in steps], axis=(0, 1))
        remaining = max(float(-slope @ np.mean([step.steps for step in steps], axis=(0, 1)) / 2), 0.0)
        report.excess_energy = noise + remaining
        report.force_noise_share = report.stress_noise_share = self._prior.share
        if self._has_whole_forces and (size := len(gradients[0].value)) and noise > 0:
            jitter = float(np.mean([step.signal for step in steps]) - remaining) / (noise * len(steps))
            # Rigid moves take five or six of a molecule's forces, and the normal stresses go together.
            report.force_noise_share = noise_share(gradients, jitter, size - 5, self._prior)
            report.stress_noise_share = noise_share(strains, jitter, 5, self._prior)
        return remaining <= 2 * noise + 1e-12
