"""A molecule's states at one geometry, from the lowest up to the one that is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce import meanfield
from qmcforce.errors import InputError, RunError
from qmcforce.realspace.excited import doubts
from qmcforce.realspace.excited.amplitudes import AmplitudeReader, Cloud
from qmcforce.realspace.excited.penalty import (
    FEWEST_FOR_SLOPES,
    SAMPLES_FOR_NORMS,
    SHARE_FOR_SLOPES,
    LowerState,
    PenalisedOptimiser,
    PenalisedSampler,
)
from qmcforce.realspace.excited.singles import Singles, lowest_singles
from qmcforce.realspace.excited.start import check_active_space, starting_expansions
from qmcforce.realspace.excited.transitions import Transitions, measure_transitions
from qmcforce.realspace.method import starting
from qmcforce.realspace.method.evaluation import GeometryRun
from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.driver import Optimiser, Optimum
from qmcforce.realspace.optimize.record import OptimisationRecord
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.state.snapshot import Snapshot, twist_setting
from qmcforce.realspace.vmc.response_scope import FollowingOrbitals
from qmcforce.runtime import resources
from qmcforce.seams import Outcome, Run
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.wavefunctions.jastrow.factor import JastrowFactor
from qmcforce.wavefunctions.trial import Trial

# λ must exceed the gap. The overlap that is left is a third of the lower state's own impurity.
_PENALTY_PER_GAP, _LEAST_PENALTY = 4.0, 0.2
_STIFFER, _MOST_TRIES = 3.0, 3
_COLLAPSED = 0.3
# Of each state, for the overlaps and the dipoles: this share of the last state's, within these limits.
_SHARE_FOR_TRANSITIONS, _TRANSITION_SAMPLES = 0.25, (2048, 65536)
_FEWEST_FROM_SCRATCH = 8192
_FORCE_NOISE_SHARE = 1.0  # see `ParameterNoise`. It is from the scatter over seeds of LiH and water.
# In eV for each atom, and for each eV/Å that is asked of the forces. It is about what the last state gets.
_LOWER_ENERGY_ERROR = 0.1
_SWEEPS = 3


def check_state(system: System, settings: Settings) -> None:
    if not settings.state:
        return
    if system.periodic:
        raise InputError(
            "state is for molecules. In a cell, promotion=(0, 0) moves an electron across the gap"
        )
    if system.imported:
        raise InputError(
            "state makes its own expansion of every state up to that one, and an imported wavefunction is "
            "a single state: leave one of the two out"
        )
    if settings.active_space:
        check_active_space(system, settings.active_space, settings.state)


def evaluate_states(system: System, last: Snapshot | None, run: Run) -> Outcome:
    """The outcome is the last state's, and its snapshot holds the others."""
    settings, team = run.settings, run.team
    with resources.library_threads(run.threads):
        singles = team.on_root(lambda: lowest_singles(system, 2 * settings.state + 4))
        chain = [*last.lower, last][: settings.state + 1] if last else []
        is_fresh = len(chain) <= settings.state or not starting.can_carry(chain[-1], system, settings)
        found: dict[str, str] = {}
        if is_fresh:
            run.progress.note(f"starting {settings.state + 1} states from a CASSCF")
            chain = team.on_root(lambda: _fresh_chain(system, singles, settings))
            widened = team.on_root(lambda: doubts.singles_in_wider_basis(system, settings.state))
            found = doubts.doubts_of_start(singles, widened, settings.state)
    outcomes, transitions = _climb(system, chain, run)
    energies, errors = _energies(outcomes)
    if is_fresh and "crossed-states" in doubts.doubts_of_order(energies, errors, chain[-1].gaps):
        run.progress.note("correlation has changed the order of the states, so they are optimised again")
        order = np.argsort(energies)
        chain = [
            replace(outcomes[k].state, gaps=_gaps(energies[order[: n + 1]])) for n, k in enumerate(order)
        ]
        outcomes, transitions = _climb(system, chain, run)
        energies, errors = _energies(outcomes)
    *lower, top = outcomes
    continuity = _continuity(chain[-1], top.state, system)
    found |= doubts.doubts_of_order(
        energies, errors, chain[-1].gaps, singles if system.n_up == system.n_down else None
    )
    found |= doubts.doubts_of_identity(settings.state, _certain_overlap(transitions), continuity)
    doubts.warn_of(found)
    excesses = np.array([own.state.optimisation.excess_energy for own in outcomes])
    transitions = transitions.with_parameter_noise(
        excesses.tolist(),
        top.state.gaps,
        np.append(np.diff(singles.energies), np.inf)[settings.state - 1],
    )
    if settings.method == "vmc":
        # What noise adds to an energy scatters too, and less so the more parameters share it.
        errors = np.hypot(errors, excesses * np.sqrt(2 / system.n_electrons))
    results = (
        top.results | _results(energies, errors, transitions) | {"state_approximation": ", ".join(found)}
    )
    if "forces_approximation" in results:
        results["forces_approximation"] = ", ".join(
            filter(None, [results["forces_approximation"], "lower-states"])
        )
    diagnostics = top.diagnostics | {
        "state_continuity": continuity,
        "largest_penalty": float(_penalties(top.state).max()) * Hartree,
        "seconds_lower_states": sum(
            own for state in lower for name, own in state.diagnostics.items() if name.startswith("seconds_")
        ),
    }
    # An excited state may lie anywhere above the mean field.
    expectations = [
        own._replace(above=np.inf) if "mean field" in own.source else own for own in top.expectations
    ]
    state = replace(top.state, lower=[own.state for own in lower])
    return Outcome(results, state, expectations, diagnostics, top.history)


def _fresh_chain(system: System, singles: Singles, settings: Settings) -> list[Snapshot]:
    frame = meanfield.solve(system, settings.mean_field)
    forms, energies = starting_expansions(system, singles, settings.state, frame, settings.active_space)
    return [
        Snapshot(
            identity=system.identity(),
            mean_field=settings.mean_field,
            twist_setting=twist_setting(settings),
            ansatz="",
            positions=system.positions,
            cell=None,
            parameters=Parameters(
                JastrowFactor.absent(sorted(system.basis)),
                (Orbitals((0.0, 0.0, 0.0), 1.0, frame).with_form(form),),
            ),
            ensembles=[],
            optimisation=OptimisationRecord(),
            curvature=None,
            gaps=_gaps(energies[: n + 1]),
        )
        for n, form in enumerate(forms)
    ]


def _gaps(energies: np.ndarray) -> tuple[float, ...]:
    """Below the last of these states."""
    return tuple((energies[-1] - energies[:-1]).tolist())


def _penalties(state: Snapshot) -> np.ndarray:
    return state.stiffness * np.maximum(_PENALTY_PER_GAP * np.array(state.gaps), _LEAST_PENALTY)


class _Rung(NamedTuple):
    """A state that is done."""

    outcome: Any
    trial: Trial
    cloud: Cloud
    transitions: Transitions | None


def _climb(system: System, chain: Sequence[Snapshot], run: Run) -> tuple[list[Any], Transitions]:
    """Each state's outcome, and the last one's transitions."""
    rungs: list[_Rung] = []
    for n, start in enumerate(chain):
        run.progress.note(f"state {n}")
        if rungs and not start.ensembles:
            # The Jastrow factors of a molecule's states are much alike.
            jastrow = rungs[-1].outcome.state.parameters.jastrow
            start = replace(start, parameters=replace(start.parameters, jastrow=jastrow))
        own = replace(run, settings=_settings_of(system, run.settings, is_last=n == len(chain) - 1))
        for _ in range(_MOST_TRIES):
            rung = _rung(system, start, rungs, own)
            overlap = _certain_overlap(rung.transitions) if rung.transitions else 0.0
            if overlap <= doubts.TOLERATED_OVERLAP or run.settings.optimize == "none":
                break
            run.progress.note("the overlap with a lower state is too large, so the penalty is raised")
            stiffness = min(_STIFFER * start.stiffness, _STIFFER ** (_MOST_TRIES - 1))
            start = replace(rung.outcome.state, stiffness=stiffness, optimisation=OptimisationRecord())
        if overlap > _COLLAPSED:
            raise RunError(
                f"State {n} has collapsed onto a lower one, with an overlap of {overlap:.2f}. Try a larger "
                "active_space or basis, or more samples"
            )
        rungs.append(rung)
    assert rung.transitions is not None
    return [own.outcome for own in rungs], rung.transitions


def _rung(system: System, start: Snapshot, below: Sequence[_Rung], run: Run) -> _Rung:
    lower = [
        LowerState(own.trial, own.cloud, own.outcome.results["variance"] / Hartree**2, gap, penalty)
        for own, gap, penalty in zip(below, start.gaps, _penalties(start), strict=True)
    ]
    few = [own._replace(cloud=_thinned(own.cloud)) for own in lower]
    outcome: Any = (_ExcitedRun(system, run, few) if lower else GeometryRun(system, run)).evaluate(start)
    gaps = _gaps(_energies([*(own.outcome for own in below), outcome])[0])
    state = replace(outcome.state, gaps=gaps, stiffness=start.stiffness)

    # From copies, so that the state's own walkers stay where they are.
    walkers, model = [replace(own, electrons=own.electrons.copy()) for own in state.ensembles], Model(system)
    moving, turning = run.seeds.spawn(2)
    with ThreadPoolExecutor(max(1, run.threads - 1)) as pool, resources.library_threads(1):
        sampler = Sampler(model, state.parameters, walkers, _SWEEPS, moving, pool, run.team)
        (trial,), transitions = sampler.trials, None
        AmplitudeReader(trial, run.progress.compiling)
        samples = np.clip(_SHARE_FOR_TRANSITIONS * outcome.results["samples"], *_TRANSITION_SAMPLES)
        is_first = not start.optimisation.iterations and not run.settings.samples
        cloud = Cloud.of(sampler, max(samples, _FEWEST_FROM_SCRATCH * is_first))
        if lower:
            transitions = measure_transitions(
                model, lower, trial, cloud, np.random.default_rng(turning), run.team
            )
    return _Rung(replace(outcome, state=state), trial, cloud, transitions)


def _settings_of(system: System, settings: Settings, is_last: bool) -> Settings:
    own = replace(settings, ansatz="multideterminant", optimize=settings.optimize or "all")
    if is_last:
        return own
    error = settings.target_energy_error
    if error is None and settings.compute_forces and len(system.symbols) > 1:
        error = _LOWER_ENERGY_ERROR * len(system.symbols) * settings.target_force_error
    return replace(own, compute_forces=False, force_estimator=None, target_energy_error=error)


class _ExcitedRun(GeometryRun):
    def __init__(self, system: System, run: Run, lower: Sequence[LowerState]) -> None:
        super().__init__(system, run)
        self._make_sampler = partial(PenalisedSampler, lower)

    def _make_optimiser(self, sampler: PenalisedSampler, *arguments: Any, **keywords: Any) -> Optimiser:  # type: ignore[override]
        sampler.calibrate(FEWEST_FOR_SLOPES * self._goal.with_forces)
        return PenalisedOptimiser(sampler, *arguments, **keywords)

    def _settle(
        self, sampler: Any, carried: Snapshot | None, following: FollowingOrbitals
    ) -> tuple[Optimum, bool]:
        optimum, settled = super()._settle(sampler, carried, following)
        if optimum.tally is None and self._goal.with_forces:
            wanted = max(FEWEST_FOR_SLOPES, SHARE_FOR_SLOPES * optimum.report.force_samples)
            # Parameters that are not optimised are under no constraint.
            sampler.calibrate(0 if self._settings.optimize == "none" else min(wanted, _TRANSITION_SAMPLES[1]))
        noise = optimum.noise._replace(of_forces=max(optimum.noise.of_forces, _FORCE_NOISE_SHARE))
        return replace(optimum, noise=noise), settled


def _thinned(cloud: Cloud) -> Cloud:
    """Enough of it for the norms, spread over all threads."""
    stride = max(1, cloud.weights.size // SAMPLES_FOR_NORMS)
    return Cloud(cloud.positions[::stride], cloud.weights[::stride])


def _energies(outcomes: Sequence[Outcome]) -> np.ndarray:
    """With their errors."""
    return (
        np.array([[own.results[name] for own in outcomes] for name in ("energy", "energy_error")]) / Hartree
    )


def _certain_overlap(transitions: Transitions) -> float:
    return float((np.abs(transitions.values[:, 0]) - 2.5 * transitions.errors[:, 0]).max())


def _continuity(before: Snapshot, after: Snapshot, system: System) -> float:
    """The overlap of Φ with what it was, at the last geometry or at the start."""
    (old,), (new,) = before.parameters.orbitals, after.parameters.orbitals
    carried: Any = before.carried_orbitals(old, new.mean_field, system).form
    return doubts.overlap_between(carried, new.form)  # type: ignore[arg-type]


def _results(energies: np.ndarray, errors: np.ndarray, transitions: Transitions) -> dict[str, Any]:
    results = {
        "excitation_energy": float(energies[-1] - energies[0]) * Hartree,
        "excitation_energy_error": float(np.hypot(errors[-1], errors[0])) * Hartree,
        "state_energies": energies * Hartree,
        "state_energies_error": errors * Hartree,
    }
    for ending, own in (("", transitions.values), ("_error", transitions.errors)):
        results |= {f"overlaps{ending}": own[:, 0], f"transition_dipoles{ending}": own[:, 1:] * Bohr}
    return results
