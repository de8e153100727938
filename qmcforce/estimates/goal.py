"""When sampling may stop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce.estimates.estimate import Estimate
from qmcforce.settings import Settings

_ENERGY_ERROR_PER_ATOM = 0.01 / Hartree


class OptimisingSettings(Settings):
    """For a run that is made for its wavefunction: the targets size only the optimisation."""


@dataclass(frozen=True)
class Goal:
    """When to stop, in atomic units. A number of samples overrides the errors."""

    with_forces: bool
    force_error: float
    energy_error: float
    samples: int | None
    seconds: float
    only_optimises: bool = False

    @classmethod
    def from_settings(cls, settings: Settings, n_atoms: int) -> Goal:
        # A lone atom feels no force, so its energy decides.
        by_force = settings.compute_forces and n_atoms > 1
        usual_energy_error = math.inf if by_force else _ENERGY_ERROR_PER_ATOM * n_atoms
        return cls(
            with_forces=settings.compute_forces,
            force_error=settings.target_force_error * Bohr / Hartree if by_force else math.inf,
            energy_error=usual_energy_error
            if settings.target_energy_error is None
            else settings.target_energy_error / Hartree,
            samples=settings.samples,
            seconds=math.inf if settings.max_seconds is None else settings.max_seconds,
            only_optimises=isinstance(settings, OptimisingSettings),
        )

    def loosened(self, energy: float = 1.0, forces: float = 1.0) -> Goal:
        """With the errors multiplied by these factors."""
        return replace(self, energy_error=energy * self.energy_error, force_error=forces * self.force_error)

    def shared_out(self, coefficients: np.ndarray, fewest_samples: int) -> list[Goal]:
        """Equal errors, samples or times for some runs, such that this combination of them meets the goal."""
        count, tighter = len(coefficients), float(1 / np.linalg.norm(coefficients))
        each = replace(self.loosened(tighter, tighter), seconds=self.seconds / count)
        if self.samples is None:
            return [each] * count
        return [replace(each, samples=max((self.samples + k) // count, fewest_samples)) for k in range(count)]

    def samples_needed(self, estimate: Estimate) -> float:
        if self.samples is not None:
            return self.samples
        if self.only_optimises:
            return 0
        return max(
            self.samples_for_forces(estimate),
            estimate.samples * (estimate.energy.error / self.energy_error) ** 2,
        )

    def samples_for_forces(self, estimate: Estimate) -> float:
        if self.samples is not None:
            return self.samples if self.with_forces else 0
        return estimate.samples * (estimate.force_error / self.force_error) ** 2
