"""A whole projection: walkers from VMC, a run at each spacing or time step, and their combination."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.units import Hartree

from qmcforce.errors import QMCWarning
from qmcforce.estimates.estimate import combine
from qmcforce.estimates.extrapolation import intercept_coefficients, warn_if_poor_fit
from qmcforce.estimates.goal import Goal
from qmcforce.estimates.stopping import Sampled, sample_until
from qmcforce.kernels.lanes import WIDTH
from qmcforce.realspace.projection.branching import LONGEST_DECAY, Branching, InitialPopulations
from qmcforce.realspace.projection.ends import Wanted
from qmcforce.realspace.projection.population import electrons_of, make_population
from qmcforce.realspace.projection.projector import Projector
from qmcforce.realspace.projection.schemes import Scheme
from qmcforce.realspace.projection.source import ProjectedSource
from qmcforce.realspace.projection.window import (
    FEWEST_DECAYS,
    decays_for_forces,
    drift_results,
    is_drifting,
    warn_of_drift,
)
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.tally import ForceTerm, Tally, produce
from qmcforce.runtime.progress import Progress
from qmcforce.settings import Settings
from qmcforce.wavefunctions.trial import number_kind

# The population grows with the variance of the local energy, in hartree², and generations get shorter.
_WALKERS_PER_VARIANCE, FEWEST_WALKERS, _MOST_WALKERS = 64, 32, 256
_LONGEST_GENERATION, _WEIGHT_SPREAD = 0.2, 0.25
_STEPS_BETWEEN_PACKS = 4
# VMC is the cheaper part of the hybrid force, so it gets the smaller share of the variance.
_VARIATIONAL_SHARE = 0.15


class Projection:
    """Projects the wavefunction of a sampler whose walkers are in equilibrium."""

    _fewest_decays = 0.0  # how far every sample looks along the walk

    def __init__(
        self,
        sampler: Sampler,
        settings: Settings,
        progress: Progress,
        seeds: np.random.SeedSequence,
        carried: Sequence[Ensemble] = (),
    ) -> None:
        """`carried` are the `ensembles` of a projection at a nearby geometry, moved to this one."""
        self._sampler, self._settings, self._progress, self._seeds = sampler, settings, progress, seeds
        self._initial, self._variance = self._populate()
        self._variational = [own.copy() for own in self._initial.populations]
        self._is_projected = bool(carried)
        for population, ensemble in zip(self._initial.populations, carried, strict=False):
            electrons = ensemble.in_packs_of(population.shape[1] * WIDTH).electrons
            by_thread = electrons.reshape(len(population), -1, WIDTH, *electrons.shape[1:])
            population[...] = [make_population(own) for own in by_thread]
        self.walkers = sum(own[:, :, 0, 0].size for own in self._initial.populations) * sampler.team.size
        self.decay_time = self.time = 0.0  # at the latest step

    @property
    def ensembles(self) -> list[Ensemble]:
        """The projected walkers of each twist."""
        return [
            Ensemble(electrons_of(np.concatenate(own)), lanes=own.shape[1] * WIDTH)
            for own in self._initial.populations
        ]

    def run(
        self,
        schemes: Sequence[Scheme],
        goal: Goal,
        begun: Tally | None,
        force_terms: Sequence[ForceTerm] = (),
    ) -> tuple[Sampled, dict[str, Any]]:
        """Also returns the results that only a projection has. `begun` is as for `produce`."""
        hybrid = self._settings.estimator == "hybrid"
        mixed_goal = goal.loosened(forces=math.sqrt(1 - _VARIATIONAL_SHARE) / 2) if hybrid else goal
        scales = [scheme.error_scale for scheme in schemes]
        coefficients = intercept_coefficients(scales)
        # Two generations are the fewest that have an error bar.
        goals = mixed_goal.shared_out(coefficients, 2 * self.walkers)
        system, traced = (
            self._sampler.model.system,
            goal.with_forces and self._settings.estimator == "unbiased",
        )
        # A cell's structure factor is a pure estimate.
        decays = FEWEST_DECAYS * system.periodic
        if traced:
            decays = decays_for_forces(goal, self._variance, system.n_electrons)
        points = [
            self._run_one(self.start(scheme, decays, own.with_forces, traced, force_terms), own)
            for scheme, own in zip(schemes, goals, strict=True)
        ]
        # The finest step goes first, to give the variance and the extras.
        estimate = combine([point.estimate for point in points[::-1]], list(coefficients[::-1]))
        timed_out = any(point.timed_out for point in points)
        if hybrid:
            variational_goal = goal.loosened(energy=math.inf, forces=math.sqrt(_VARIATIONAL_SHARE))
            variational = produce(self._sampler, variational_goal, self._progress, begun)
            both = combine([estimate, variational.estimate], [1, 0], of_slopes=[2, -1])
            estimate, timed_out = replace(both, samples=estimate.samples), timed_out or variational.timed_out

        energies = np.array([point.estimate.energy.value for point in points])
        errors = np.array([point.estimate.energy.error for point in points])
        misfit = warn_if_poor_fit(scales, energies, errors, schemes[0].setting)
        results = {
            schemes[0].setting: np.array([scheme.step for scheme in schemes]),
            "step_energies": energies * Hartree,
            "step_energies_error": errors * Hartree,
            "energy_approximation": self.approximation(schemes, misfit),
            "decay_time_au": self.decay_time,
        } | ({"projection_time_au": self.time} if self.time else {})
        if "by_parameters" in estimate.extras:
            gradients = zip(*(point.estimate.extras["by_parameters"] for point in points), strict=True)
            by_parameters = [coefficients @ own for own in gradients]
            estimate = replace(estimate, extras={**estimate.extras, "by_parameters": by_parameters})
        if traced:
            drift = combine([point.estimate.extras["window_drift"] for point in points], list(coefficients))
            results |= drift_results(drift, system.volume, self._sampler.team)
            if is_drifting(drift, system.periodic):
                estimate = replace(estimate, approximations=(warn_of_drift(self.time),))
        return Sampled(estimate, timed_out), results

    def start(
        self,
        scheme: Scheme,
        decays: float,
        with_forces: bool = False,
        traced: bool = False,
        force_terms: Sequence[ForceTerm] = (),
    ) -> ProjectedSource:
        """In equilibrium at this spacing or time step, and ready to look so many decay times ahead."""
        self._progress.phase(f"projection at {scheme.setting} {scheme.step:g}")
        branching = Branching(self._sampler, scheme, self._initial, traced, *self._seeds.spawn(1))
        branching.equilibrate(self._progress, self._is_projected)
        self._is_projected, self.decay_time = True, branching.decay_time
        time = max(decays, self._fewest_decays) * min(self.decay_time, LONGEST_DECAY)
        # Its last quarter needs a generation of its own.
        time = time and max(self._settings.projection_time_au or time, 2 * branching.duration)
        source = self._source(branching, Wanted(with_forces, time, force_terms))
        source.prepare(self._progress)
        self.time = source.length * branching.duration
        return source

    def _source(self, branching: Branching, wanted: Wanted) -> ProjectedSource:
        return Projector(branching, wanted)

    def _populate(self) -> tuple[InitialPopulations, float]:
        """Size the populations by a short run of VMC, and fill them from its walkers. Also its variance."""
        sampler = self._sampler
        tally = Tally(sampler, with_forces=False)
        tally.take_steps(2 * tally.fewest_steps)
        pilot = tally.estimate()
        usual = np.clip(_WALKERS_PER_VARIANCE * pilot.variance, FEWEST_WALKERS, _MOST_WALKERS)
        packs = []
        for _ in range(math.ceil((self._settings.population or usual) / WIDTH)):
            tally.take_steps(_STEPS_BETWEEN_PACKS)
            packs.append(
                [np.split(ensemble.electrons.copy(), sampler.threads) for ensemble in sampler.ensembles]
            )
        populations = [
            np.array([make_population(own) for own in np.stack(twist, axis=1)])
            for twist in zip(*packs, strict=True)
        ]
        potential = sampler.model.hamiltonian.pseudopotential._replace(
            determinant_locality=self._settings.determinant_locality
        )
        initial = InitialPopulations(
            hamiltonians=[
                sampler.model.hamiltonian_of(trial)._replace(pseudopotential=potential)
                for trial in sampler.trials
            ],
            populations=populations,
            energies=tally.twist_energies(),
            duration=min(_LONGEST_GENERATION, _WEIGHT_SPREAD / math.sqrt(pilot.variance + 1e-12)),
        )
        return initial, pilot.variance

    def _run_one(self, source: ProjectedSource, goal: Goal) -> Sampled:
        sampled = sample_until(source, goal, self._sampler.team, self._progress)
        if sampled.estimate.samples < (fewest := source.fewest_samples):
            warnings.warn(
                f"The projection is too short for a reliable error bar: it needs {fewest} samples "
                f"at each {source.branching.scheme.setting}",
                QMCWarning,
                stacklevel=2,
            )
        return sampled

    def approximation(self, schemes: Sequence[Scheme], misfit: bool) -> str:
        kinds = {number_kind(trial) for trial in self._sampler.trials}
        omissions = {
            "fixed-phase" if "complex" in kinds else "fixed-node": True,
            "finite-spacing" if schemes[0].on_lattice else "finite-time-step": len(schemes) == 1,
            "poor-extrapolation": misfit,
            "determinant-locality": self._settings.determinant_locality,
        }
        return ", ".join(name for name, applies in omissions.items() if applies)
