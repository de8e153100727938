"""One geometry from start to finish: mean field, equilibration, optimisation and sampling."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce.errors import InputError, QMCWarning
from qmcforce.estimates.goal import Goal, force_error
from qmcforce.meanfield.response.term import OrbitalResponse
from qmcforce.realspace.method import starting
from qmcforce.realspace.method.ansatz import ansatz_setting, in_ansatz, target_of
from qmcforce.realspace.method.memory import check_memory
from qmcforce.realspace.method.refinements import check_refinements, refined
from qmcforce.realspace.method.results import as_results
from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.driver import OptimisationRecord, Optimiser, Optimum
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.projection.projection import Projection
from qmcforce.realspace.projection.schemes import plan_projection
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.state.snapshot import Snapshot
from qmcforce.realspace.vmc.equilibration import equilibrate
from qmcforce.realspace.vmc.production import Production, produce
from qmcforce.realspace.vmc.response_sampler import RespondingSampler
from qmcforce.realspace.vmc.response_scope import can_respond, needs_response
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from qmcforce.settings import Settings
from qmcforce.system import System

_PHASES = ("mean_field", "equilibration", "optimisation", "sampling")
# A projected energy depends on the trial function through its nodes alone, so that need not be as good.
_TRIAL_ENERGY_SLACK = 5.0


@dataclass(frozen=True, eq=False)
class Outcome:
    results: dict[str, Any]
    diagnostics: dict[str, Any]
    snapshot: Snapshot
    history: dict[str, np.ndarray]  # of the optimisation, and of the energy's error as blocks merge


@dataclass(frozen=True)
class Engine:
    settings: Settings
    threads: int
    team: Team
    progress: Progress

    def evaluate(self, system: System, last: Snapshot | None, seeds: np.random.SeedSequence) -> Outcome:
        """`last` is not changed, so a failure loses nothing. It must belong to the same atoms and basis."""
        settings, seconds = self.settings, dict.fromkeys(_PHASES, 0.0)
        goal = Goal.from_settings(settings, len(system.symbols))
        schemes = plan_projection(system, settings)
        target_of(system, settings)
        with ThreadPoolExecutor(max(1, self.threads - 1)) as pool:
            with self._phase("mean field", seconds), resources.library_threads(self.threads):
                sampler, carried, overlap = self._make_sampler(system, last, seeds, pool)
            sampler.prepare(self.progress.compiling)
            with resources.library_threads(1):
                trial_goal = goal.loosened(energy=_TRIAL_ENERGY_SLACK) if schemes else goal
                response = self._response(system, sampler.parameters)
                # Only an optimiser that follows a trajectory takes samples that count for the result.
                sampler.response = response if carried else None
                optimum, settled = self._settle(sampler, trial_goal, last if carried else None, seconds)
                sampler.response = response
                begun, report = None if goal.samples else optimum.tally, optimum.report
                with self._phase("sampling", seconds):
                    if schemes:
                        projection = Projection(sampler, settings, self.progress, seeds.spawn(1)[0])
                        production, extras = projection.run(schemes, goal, begun)
                        walkers = projection.walkers
                    else:
                        production, extras = produce(sampler, goal, self.progress, begun, optimum.samples), {}
                        walkers = sampler.samples_per_step
                approximation = self._approximation(sampler, report)
                results = as_results(sampler.model, production, approximation, self.team) | extras
        self._warn(settled, report, production, response.failure if response else "")
        diagnostics = {
            "carried": carried,
            "conversion_overlap": overlap,
            "optimisation_converged": report.converged,
            "optimisation_iterations": report.iterations,
            "optimisation_samples": report.samples,
            "optimisation_rejected_steps": report.rejected_steps,
            "optimisation_excess_energy": report.excess_energy * Hartree,
            "response_right_hand_sides": response.right_hand_sides if response else 0,
            "sweeps_per_sample": sampler.sweeps,
            "walkers": walkers,
        } | {f"seconds_{phase}": value for phase, value in seconds.items()}
        snapshot = Snapshot(
            identity=system.identity(),
            mean_field=settings.mean_field,
            twist_setting=starting.twist_setting(settings),
            ansatz=ansatz_setting(settings),
            positions=system.positions,
            cell=system.cell,
            parameters=optimum.next_parameters.without_basis_slopes(),
            ensembles=list(sampler.ensembles),
            optimisation=report,
            curvature=optimum.curvature,
        )
        history = {
            "optimisation": np.reshape(optimum.history, (-1, 3)),
            "blocking": production.blocking * [1, Hartree],
        }
        return Outcome(results, diagnostics, snapshot, history)

    def _make_sampler(
        self, system: System, last: Snapshot | None, seeds: np.random.SeedSequence, pool: ThreadPoolExecutor
    ) -> tuple[RespondingSampler, bool, float]:
        settings = self.settings
        twists = starting.choose_twists(system, settings, last)
        check_memory(system, self.threads, len(twists), any(twist.kpoint.any() for twist in twists))
        if settings.samples is not None and settings.samples < 2 * len(twists):
            raise InputError(
                f"samples={settings.samples} is too few for an error bar at each of {len(twists)} twists"
            )
        model = Model(system)
        check_refinements(model, settings)
        placing, moving = seeds.spawn(2)
        start = starting.start(
            model, settings, twists, last, self.threads, np.random.default_rng(placing), self.team
        )
        sweeps = settings.sweeps_per_sample or _usual_sweeps(system, settings.compute_forces)
        carried = start.carried and last is not None and last.ansatz == ansatz_setting(settings)
        parameters, overlap = in_ansatz(start.parameters, system, settings, carried)
        nearby = last.parameters if last is not None and start.carried else None
        parameters, same_terms = refined(parameters, model, settings, nearby)
        carried = carried and same_terms
        if overlap < 1:
            self.progress.note(f"converted to {settings.ansatz} with an overlap of {overlap:.4f}")
        # Singular vectors can differ between processors, and all ranks must hold the same wavefunction.
        parameters = self.team.broadcast(parameters)
        sampler = RespondingSampler(model, parameters, start.ensembles, sweeps, moving, pool, self.team)
        return sampler, carried, overlap

    def _response(self, system: System, parameters: Parameters) -> OrbitalResponse | None:
        settings = self.settings
        if not (needs_response(system, settings, parameters) and can_respond(system, settings, parameters)):
            return None
        field = parameters.orbitals[0].mean_field
        return OrbitalResponse(system, settings.mean_field, field, self.team, self.threads)

    def _settle(
        self, sampler: Sampler, goal: Goal, carried: Snapshot | None, seconds: dict[str, float]
    ) -> tuple[Optimum, bool]:
        """Optimise the wavefunction, and say whether the walkers are in equilibrium with it."""
        with self._phase("equilibration", seconds):
            settled = equilibrate(sampler, self.progress, fresh=carried is None)
        if self.settings.optimize == "none":
            return Optimum(OptimisationRecord(), np.inf, sampler.parameters), settled
        with self._phase("optimisation", seconds):
            orbitals, method = self.settings.optimize == "all", self.settings.optimizer
            optimiser = Optimiser(sampler, goal, self.progress, orbitals=orbitals, method=method)
            optimum = (
                optimiser.run(carried.optimisation, carried.curvature)
                if carried
                else optimiser.run(OptimisationRecord(), None)
            )
        sampler.use(sampler.parameters.without_basis_slopes())
        if optimum.tally is None:
            with self._phase("equilibration", seconds):
                settled = equilibrate(sampler, self.progress, fresh=True)
        return optimum, settled

    def _approximation(self, sampler: RespondingSampler, report: OptimisationRecord) -> str:
        settings, parameters = self.settings, sampler.parameters
        responded = sampler.response is not None and not sampler.response.failure
        omissions = {
            settings.force_estimator: settings.method != "vmc",
            "frozen-orbitals": needs_response(sampler.model.system, settings, parameters) and not responded,
            "restricted-pairing": settings.pairing_cutoff or settings.embedded_orbitals,
            "unconverged-optimisation": not report.converged,
            "dropped-basis-directions": any(orbitals.mean_field.dropped for orbitals in parameters.orbitals),
        }
        return ", ".join(name for name, applies in omissions.items() if applies)

    def _warn(
        self, settled: bool, report: OptimisationRecord, production: Production, response_failure: str
    ) -> None:
        estimate = production.estimate
        reached = f"{estimate.errors[0] * Hartree:.2g} eV in the energy"
        if self.settings.compute_forces:
            reached += f" and {force_error(estimate) * Hartree / Bohr:.2g} eV/Å in the forces"
        problems = {
            "The energy was still drifting after equilibration, so the result may be biased": not settled,
            f"The optimisation did not converge in {report.iterations} steps, so the forces may be biased. "
            "Evaluating again continues it": not report.converged,
            f"Sampling stopped at max_seconds, with errors of {reached}": production.timed_out,
            f"The forces may be biased, since they leave out the orbitals' response: {response_failure}. "
            "Use optimize='all'": response_failure,
        }
        for message in (message for message, applies in problems.items() if applies):
            warnings.warn(message, QMCWarning, stacklevel=2)

    @contextlib.contextmanager
    def _phase(self, name: str, seconds: dict[str, float]) -> Iterator[None]:
        started = time.perf_counter()
        self.progress.phase(name)
        try:
            yield
        finally:
            self.progress.close()
            seconds[name.replace(" ", "_")] += time.perf_counter() - started


def _usual_sweeps(system: System, with_forces: bool) -> int:
    """A measurement costs several sweeps, so it pays to make the samples nearly independent."""
    return (3 if system.ecp else 2) + with_forces
