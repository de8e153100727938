"""One geometry from start to finish: mean field, equilibration, optimisation and sampling."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ase.units import Hartree

from qmcforce.errors import InputError, QMCWarning
from qmcforce.estimates.estimate import Part
from qmcforce.estimates.goal import Goal
from qmcforce.estimates.results import as_results
from qmcforce.estimates.stopping import Sampled, errors_reached
from qmcforce.realspace.method import starting
from qmcforce.realspace.method.ansatz import ansatz_setting, in_ansatz
from qmcforce.realspace.method.expectations import expectations
from qmcforce.realspace.method.gap import measure_gap
from qmcforce.realspace.method.memory import check_memory, check_memory_for_paths
from qmcforce.realspace.method.precision import choose_precision
from qmcforce.realspace.method.projecting import Sampling, project
from qmcforce.realspace.method.promotion import optical_gap
from qmcforce.realspace.method.refinements import check_refinements, refined
from qmcforce.realspace.method.size import size_results
from qmcforce.realspace.method.splines import uses_splines
from qmcforce.realspace.method.twist_plan import TwistPlan, plan_twists
from qmcforce.realspace.method.usual import may_keep_symmetry, usual_optimisation
from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.driver import Optimiser, Optimum
from qmcforce.realspace.optimize.record import OptimisationRecord
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.projection.schemes import plan_projection
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.state.ledger import parameter_work
from qmcforce.realspace.state.snapshot import Snapshot
from qmcforce.realspace.vmc.equilibration import equilibrate
from qmcforce.realspace.vmc.parameter_noise import ParameterNoise
from qmcforce.realspace.vmc.response_scope import FollowingOrbitals
from qmcforce.realspace.vmc.tally import ForceTerm, produce
from qmcforce.runtime import resources
from qmcforce.seams import Outcome, Run
from qmcforce.system import System

_PHASES = ("mean_field", "equilibration", "optimisation", "sampling", "gap")
# A projected energy depends on the trial function through its nodes alone, so that need not be as good.
_TRIAL_ENERGY_SLACK = 5.0
# Where the pilot's twists lie in the running sum of all weights. They are uneven, so as to miss its periods.
_PILOT_PLACES = np.sort(np.arange(1, 9) * 0.618034 % 1)


class _Beginning(NamedTuple):
    plan: TwistPlan
    sampler: Sampler
    optimize: str
    carried: bool  # whether the wavefunction is the last one, carried here
    overlap: float  # with that one, after a conversion


class GeometryRun:
    _pool: ThreadPoolExecutor
    _make_sampler: Callable[..., Sampler] = Sampler
    _make_optimiser: Callable[..., Optimiser] = Optimiser

    def __init__(self, system: System, run: Run) -> None:
        self._system, self._run, self._settings, self._progress = system, run, run.settings, run.progress
        self._goal = Goal.from_settings(run.settings, len(system.symbols))
        self._schemes = plan_projection(system, run.settings)
        self._seconds = dict.fromkeys(_PHASES, 0.0)
        self._parameter_work = 0.0

    def evaluate(self, last: Snapshot | None) -> Outcome:
        """`last` is not changed, so a failure loses nothing."""
        system, run = self._system, self._run
        last = starting.without_runaways(last, run)
        with ThreadPoolExecutor(max(1, run.threads - 1)) as self._pool:
            with self._phase("mean field"), resources.library_threads(run.threads):
                plan, sampler, optimize, carried, overlap = self._begin(last)
            settings = self._settings = replace(run.settings, optimize=optimize)
            sampler.prepare(run.progress.compiling)
            with resources.library_threads(1):
                following = FollowingOrbitals(system, settings, sampler.parameters, run.threads, run.team)
                if optimize == "jastrow" and not carried and len(plan.twists) > 1.5 * len(_PILOT_PLACES):
                    optimum, settled = self._settle_by_pilot(sampler)
                else:
                    optimum, settled = self._settle(sampler, last if carried else None, following)
                with self._phase("sampling"):
                    # Only now, since they would have to be made anew whenever the orbitals change.
                    if uses_splines(system, settings, plan.twists):
                        sampler.use_splines(run.progress.compiling)
                    sampled, extras, walkers, projected = self._sample(
                        sampler, self._goal, optimum, following.force_terms, last if carried else None
                    )
                omitted = self._approximations(sampler, optimum.report, following) + plan.omissions
                omitted += sampled.estimate.approximations
                estimate = replace(plan.completed(sampled.estimate, run.team), approximations=omitted)
                results = as_results(estimate, system.volume, run.team) | extras
                results |= plan.results(settings.compute_forces)
                results |= size_results(sampler, estimate, plan.counts, settings.measure_gap)
                results |= self._gaps(sampler)
        if self._keeps_ledger:
            results["parameter_work"] = self._parameter_work * Hartree
        self._warn(settled, optimum.report, sampled, following.failure)
        diagnostics = {
            "carried": carried,
            "optimize": optimize,
            "equilibrated": settled,
            "conversion_overlap": overlap,
            **_optimisation_diagnostics(optimum.report),
            "response_right_hand_sides": following.right_hand_sides,
            "sweeps_per_sample": sampler.sweeps,
            "walkers": walkers,
            "precision": sampler.model.precision.name,
            "splines": sampler.model.uses_splines or bool(sampler.parameters.orbitals[0].waves),
        } | {f"seconds_{phase}": value for phase, value in self._seconds.items()}
        history = {
            "optimisation": np.reshape(optimum.history, (-1, 3)),
            "blocking": estimate.extras["blocking"] * [1, Hartree],
        }
        expected = expectations(system, settings, sampler.parameters, optimum.best, plan.added.energy)
        snapshot = replace(self._snapshot(sampler, optimum, sampled), projected=projected)
        return Outcome(results, snapshot, expected, diagnostics, history)

    def _begin(self, last: Snapshot | None, may_reduce: bool = True) -> _Beginning:
        system, run, settings = self._system, self._run, self._settings
        starting.warn_if_left_behind(last, system, run)
        twists = starting.choose_twists(system, settings, last)
        check_memory(
            system, settings, run.threads, twists, last.parameters.orbitals[0].waves if last else None
        )
        if self._schemes:
            check_memory_for_paths(system, settings, run.threads * len(twists), self._schemes[-1])
        if settings.samples is not None and settings.samples < 2 * len(twists):
            raise InputError(
                f"samples={settings.samples} is too few for an error bar at each of {len(twists)} twists"
            )
        model = Model(system)
        check_refinements(model, settings)
        at_hand = last.parameters if last is not None and starting.can_carry(last, system, settings) else None
        plan = plan_twists(system, twists, may_reduce and may_keep_symmetry(system, settings, at_hand), run)
        placing, moving = run.seeds.spawn(2)
        rng = np.random.default_rng(placing)
        start = starting.start(model, settings, plan.twists, last, run.threads, rng, run.team)
        sweeps = settings.sweeps_per_sample or _usual_sweeps(system, settings.compute_forces)
        carried = start.carried and last is not None and last.ansatz == ansatz_setting(settings)
        parameters, overlap = in_ansatz(start.parameters, system, settings, carried)
        parameters, same_terms = refined(parameters, model, settings, at_hand if start.carried else None)
        optimize = settings.optimize or usual_optimisation(
            system, settings, parameters, carried and same_terms
        )
        if plan.symmetry and optimize == "all":
            return self._begin(last, may_reduce=False)
        if overlap < 1:
            self._progress.note(f"converted to {settings.ansatz} with an overlap of {overlap:.4f}")
        # Singular vectors can differ between processors, and all ranks must hold the same wavefunction.
        parameters = run.team.broadcast(parameters)
        model = model.in_precision(run.team.broadcast(choose_precision(system, settings, parameters)))
        sampler = self._make_sampler(model, parameters, start.ensembles, sweeps, moving, self._pool, run.team)
        return _Beginning(plan, sampler, optimize, carried and same_terms, overlap)

    def _sampler_like(
        self,
        sampler: Sampler,
        parameters: Parameters,
        ensembles: Sequence[Ensemble],
        model: Model | None = None,
    ) -> Sampler:
        (seeds,) = self._run.seeds.spawn(1)
        return Sampler(
            model or sampler.model, parameters, ensembles, sampler.sweeps, seeds, self._pool, sampler.team
        )

    def _settle_by_pilot(self, sampler: Sampler) -> tuple[Optimum, bool]:
        """As `_settle`, but the Jastrow factor is optimised at a few twists, which hand it on with walkers.

        Each of the optimiser's steps has some work for every twist, however few its samples are.
        """
        whole, system, run = sampler.parameters, self._system, self._run
        places = np.searchsorted(whole.twist_weights.cumsum() / whole.twist_weights.sum(), _PILOT_PLACES)
        few = tuple(replace(whole.orbitals[n], weight=1 / len(places)) for n in places)
        rng = np.random.default_rng(*run.seeds.spawn(1))
        walkers = starting.walkers_for(few, whole.orbitals, sampler.ensembles, system, rng)
        pilot = self._sampler_like(sampler, whole.with_orbitals(few), walkers)
        following = FollowingOrbitals(system, self._settings, pilot.parameters, run.threads, run.team)
        optimum = self._settle(pilot, None, following)[0]
        sampler.use(pilot.parameters.with_orbitals(whole.orbitals))
        sampler.ensembles = starting.walkers_for(whole.orbitals, few, pilot.ensembles, system, rng)
        with self._phase("equilibration"):
            settled = equilibrate(sampler, self._progress, fresh=False)
        return replace(optimum, next_parameters=sampler.parameters, best=None), settled

    def _gaps(self, sampler: Sampler) -> dict[str, float]:
        def energy(model: Model, parameters: Parameters, walkers: Ensemble, goal: Goal) -> Part:
            own = self._sampler_like(sampler, parameters, [walkers], model)
            own.prepare(self._progress.compiling)
            with self._phase("gap"):
                settled = equilibrate(own, self._progress, fresh=True)
                sampled = self._sample(
                    own, goal, Optimum(OptimisationRecord(), ParameterNoise(), parameters), ()
                )[0]
            self._warn(settled, OptimisationRecord(), sampled, "")
            return sampled.estimate.energy

        given = self._system, self._settings, sampler.parameters, sampler.ensembles
        results: dict[str, float] = {}
        if self._settings.measure_gap:
            rng = np.random.default_rng(*self._run.seeds.spawn(1))
            results |= measure_gap(*given, rng, partial(energy, sampler.model))
        if self._settings.promotion:
            # A sum of determinants has no single precision.
            results |= optical_gap(*given, partial(energy, Model(self._system)))
        return results

    def _settle(
        self, sampler: Sampler, carried: Snapshot | None, following: FollowingOrbitals
    ) -> tuple[Optimum, bool]:
        """Optimise the wavefunction, and say whether the walkers are in equilibrium with it."""
        with self._phase("equilibration"):
            settled = equilibrate(sampler, self._progress, fresh=carried is None)
        if self._settings.optimize == "none":
            return Optimum(OptimisationRecord(), ParameterNoise(), sampler.parameters), settled
        with self._phase("optimisation"):
            optimiser = self._make_optimiser(
                sampler,
                self._goal.loosened(energy=_TRIAL_ENERGY_SLACK) if self._schemes else self._goal,
                self._progress,
                orbitals=self._settings.optimize == "all",
                method=self._settings.optimizer,
                force_terms=() if self._schemes else following.force_terms,
            )
            if self._run.origin.in_full:
                carried = None
            earlier = (carried.optimisation, carried.curvature) if carried else (OptimisationRecord(), None)
            optimum = optimiser.run(*earlier)
            # The ledger would count the work of a torque that is taken out of the force.
            loses_torque = following.is_included and not self._system.periodic
            is_counted = self._keeps_ledger and not (loses_torque and self._settings.optimize == "all")
            if carried and optimum.footing and is_counted:
                work = parameter_work(
                    carried, optimum.footing, sampler.parameters, sampler.model, following.is_included
                )
                self._parameter_work = self._run.team.broadcast(work)
        # Sums by the orbitals that have been begun need the same basis functions to go on.
        if optimum.tally is None or self._schemes or not following.force_terms:
            sampler.use(sampler.parameters.without_basis_slopes())
        if optimum.tally is None:
            with self._phase("equilibration"):
                settled = equilibrate(sampler, self._progress, fresh=True)
        return optimum, settled

    @property
    def _keeps_ledger(self) -> bool:
        """A projection's gradient by the parameters is not the one that the optimiser measures."""
        return self._settings.compute_forces and self._settings.optimize != "none" and not self._schemes

    def _sample(
        self,
        sampler: Sampler,
        goal: Goal,
        optimum: Optimum,
        force_terms: Sequence[ForceTerm],
        carried: Snapshot | None = None,
    ) -> Sampling:
        begun = None if goal.samples else optimum.tally
        if self._schemes:
            return project(
                sampler, replace(self._run, settings=self._settings), goal, begun, force_terms, carried
            )
        sampled = produce(sampler, goal, self._progress, begun, optimum.noise, force_terms)
        return Sampling(sampled, {}, sampler.samples_per_step)

    def _snapshot(self, sampler: Sampler, optimum: Optimum, sampled: Sampled) -> Snapshot:
        report = optimum.report
        if optimum.tally is None and not (self._schemes or sampled.timed_out):
            # An optimisation from scratch knows only what the plain force would need.
            report = replace(report, force_samples=self._goal.samples_for_forces(sampled.estimate))
        return Snapshot(
            identity=self._system.identity(),
            mean_field=self._settings.mean_field,
            twist_setting=starting.twist_setting(self._settings),
            ansatz=ansatz_setting(self._settings),
            positions=self._system.positions,
            cell=self._system.cell,
            parameters=optimum.next_parameters.without_basis_slopes(),
            ensembles=list(sampler.ensembles),
            optimisation=report,
            curvature=optimum.curvature,
            footing=optimum.footing,
        )

    def _approximations(
        self, sampler: Sampler, report: OptimisationRecord, following: FollowingOrbitals
    ) -> tuple[str, ...]:
        settings = self._settings
        omissions = {
            settings.estimator: settings.estimator in ("reynolds", "hybrid"),
            **dict.fromkeys(following.omissions, True),
            "restricted-pairing": settings.pairing_cutoff or settings.embedded_orbitals,
            "unconverged-optimisation": not report.converged,
            "dropped-basis-directions": any(own.mean_field.dropped for own in sampler.parameters.orbitals),
        }
        return tuple(name for name, applies in omissions.items() if applies)

    def _warn(
        self, settled: bool, report: OptimisationRecord, sampled: Sampled, response_failure: str
    ) -> None:
        reached = errors_reached(sampled.estimate)
        problems = {
            "The energy was still drifting after equilibration, so the result may be biased": not settled,
            f"The optimisation did not converge in {report.iterations} steps, so the forces may be biased. "
            "A run from the saved wavefunction continues it": not report.converged,
            f"Sampling stopped at max_seconds, with errors of {reached}": sampled.timed_out,
            f"The forces may be biased, since they leave out the orbitals' response: {response_failure}. "
            "Use optimize='all'": response_failure,
        }
        for message in (message for message, applies in problems.items() if applies):
            warnings.warn(message, QMCWarning, stacklevel=2)

    @contextlib.contextmanager
    def _phase(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        self._progress.phase(name)
        try:
            yield
        finally:
            self._progress.close()
            self._seconds[name.replace(" ", "_")] += time.perf_counter() - started


def _usual_sweeps(system: System, with_forces: bool) -> int:
    """A measurement costs several sweeps, so it pays to make the samples nearly independent."""
    if system.ecp:
        return 3 + with_forces
    return 2 if system.periodic else 2 + with_forces


def _optimisation_diagnostics(report: OptimisationRecord) -> dict[str, Any]:
    return {
        "optimisation_converged": report.converged,
        "optimisation_iterations": report.iterations,
        "optimisation_samples": report.samples,
        "optimisation_rejected_steps": report.rejected_steps,
        "optimisation_excess_energy": report.excess_energy * Hartree,
        "parameter_noise_share": report.force_noise_share,
    }
