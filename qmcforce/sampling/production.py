"""Sample a fixed wavefunction until the requested error, number of samples or time is reached."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce.errors import RunError
from qmcforce.estimators.energy import EnergySums, Estimate
from qmcforce.estimators.structure_factor import WAVES, StructureFactorSums
from qmcforce.progress import Progress
from qmcforce.sampling.pack import Batch, Measure
from qmcforce.sampling.sampler import Sampler
from qmcforce.settings import Settings
from qmcforce.wavefunctions.lanes import WIDTH

_ENERGY_ERROR_PER_ATOM = 0.01 / Hartree
# An error bar from fewer samples is too rough to stop by.
_FEWEST_SAMPLES, _FEWEST_STEPS = 256, 8


@dataclass(frozen=True)
class Goal:
    """When to stop, in atomic units. A number of samples overrides the errors."""

    with_forces: bool
    force_error: float
    energy_error: float
    samples: int | None
    seconds: float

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
        )

    def samples_needed(self, estimate: Estimate) -> float:
        if self.samples is not None:
            return self.samples
        return (
            estimate.samples
            * max(force_error(estimate) / self.force_error, estimate.errors[0] / self.energy_error) ** 2
        )


def force_error(estimate: Estimate) -> float:
    """The RMS standard error of the force components."""
    errors = estimate.errors[1:-6]
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0


def make_energy_sums(sampler: Sampler, with_forces: bool) -> EnergySums:
    n_slopes = 3 * len(sampler.model.system.symbols) + 6 if with_forces else 0
    return EnergySums(sampler.parameters.twist_weights, sampler.threads, n_slopes)


@dataclass(frozen=True, eq=False)
class Production:
    estimate: Estimate
    structure_factor: np.ndarray
    timed_out: bool


def produce(sampler: Sampler, goal: Goal, progress: Progress) -> Production:
    n_waves = min(WAVES, len(sampler.model.hamiltonian.coulomb.wave_weights))
    measure = Measure(slopes=goal.with_forces, density_waves=n_waves)
    energies = make_energy_sums(sampler, goal.with_forces)
    densities = StructureFactorSums(sampler.parameters.twist_weights, sampler.threads, n_waves)
    per_step, team, started = sampler.samples_per_step, sampler.team, time.monotonic()
    counted = np.ones((len(sampler.ensembles), sampler.threads, WIDTH))

    def record(twist: int, thread: int, batch: Batch) -> None:
        energies.add(twist, thread, batch, counted[twist, thread])
        if n_waves:
            densities.add(twist, thread, batch)

    done, needed = 0, float(goal.samples or max(_FEWEST_SAMPLES, _FEWEST_STEPS * per_step))
    while True:
        if goal.samples is None:
            # The estimate of what remains is noisy, so only part of it is taken at once.
            steps = math.ceil(
                min(max(0.7 * (needed - done), 0.03 * done), 3 * done) / per_step
                if done
                else needed / per_step
            )
        else:
            steps = (goal.samples - done) // per_step
        if steps == 0:
            counted[...] = _first_walkers(sampler, int(needed - done))
        sampler.run(min(max(steps, 1), sampler.steps_per_round), measure, record)
        estimate = energies.estimate(team)
        if not (np.isfinite(estimate.values).all() and np.isfinite(estimate.errors).all()):
            raise RunError(
                "Sampling gave an energy or a force that is not finite: check the geometry and the basis"
            )
        done, needed = estimate.samples, goal.samples_needed(estimate)
        if goal.samples is None:
            needed = max(needed, _FEWEST_SAMPLES, _FEWEST_STEPS * per_step)
        progress.update(done / needed, _status(estimate))
        late = team.broadcast(time.monotonic() - started > goal.seconds)
        if done >= needed or late:
            return Production(
                estimate, densities.estimate(sampler.model.system.n_electrons, team), done < needed
            )


def _first_walkers(sampler: Sampler, count: int) -> np.ndarray:
    """Mark this rank's part of `count` walkers, which are dealt to the twists in turn."""
    n_twists, n_local = len(sampler.ensembles), sampler.threads * WIDTH
    turns = (sampler.team.rank * n_local + np.arange(n_local)) * n_twists + np.arange(n_twists)[:, None]
    return (turns < count).reshape(n_twists, sampler.threads, WIDTH)


def _status(estimate: Estimate) -> str:
    energy = f"energy ± {estimate.errors[0] * Hartree:.2g} eV"
    forces = (
        f", forces ± {force_error(estimate) * Hartree / Bohr:.2g} eV/Å" if len(estimate.errors) > 1 else ""
    )
    return energy + forces
