"""Sample until the requested error, number of samples or time is reached."""

from __future__ import annotations

import time
from typing import NamedTuple, Protocol

from ase.units import Bohr, Hartree

from qmcforce.errors import RunError
from qmcforce.estimates.estimate import Estimate
from qmcforce.estimates.goal import Goal
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress


class Source(Protocol):
    """Anything that the stopping rule can drive. Samples are counted over all threads and ranks."""

    @property
    def fewest_samples(self) -> int:
        """An error bar from fewer is too rough to stop by."""

    def advance(self, samples: float, exactly: bool = False) -> None:
        """Work towards so many more samples, for about a second at most. `exactly` forbids overshooting."""

    def estimate(self, final: bool = False) -> Estimate:
        """From all samples so far. Unless it is `final` it must be cheap, and only its errors count."""


class Sampled(NamedTuple):
    estimate: Estimate
    timed_out: bool


def sample_until(source: Source, goal: Goal, team: Team, progress: Progress, begun: bool = False) -> Sampled:
    """`begun` says that the source already holds samples. All ranks take the same decisions."""
    started, least, exactly = (
        time.monotonic(),
        goal.samples or source.fewest_samples,
        goal.samples is not None,
    )

    def samples_needed(estimate: Estimate) -> float:
        if not estimate.is_finite:
            raise RunError(
                "Sampling gave an energy or a force that is not finite: check the geometry and the basis"
            )
        return max(goal.samples_needed(estimate), least)

    if not begun:
        source.advance(least, exactly)
    while True:
        estimate = source.estimate()
        done, needed = estimate.samples, samples_needed(estimate)
        late = done < needed and team.broadcast(time.monotonic() - started > goal.seconds)
        if done >= needed or late:
            estimate = source.estimate(final=True)
            needed = samples_needed(estimate)
        progress.update(done / needed, _status(estimate))
        if done >= needed or late:
            return Sampled(estimate, done < needed)
        if done < least:
            source.advance(least - done, exactly)
        else:
            # The estimate of what remains is noisy, so only part of it is taken at once.
            source.advance(min(max(0.7 * (needed - done), 0.03 * done), 3 * done))


def errors_reached(estimate: Estimate) -> str:
    energy = f"{estimate.energy.error * Hartree:.2g} eV in the energy"
    forces = f" and {estimate.force_error * Hartree / Bohr:.2g} eV/Å in the forces"
    return energy + forces if estimate.columns.n_gradient else energy


def _status(estimate: Estimate) -> str:
    energy = f"energy ± {estimate.energy.error * Hartree:.2g} eV"
    forces = f", forces ± {estimate.force_error * Hartree / Bohr:.2g} eV/Å"
    return energy + forces if estimate.columns.n_gradient else energy
