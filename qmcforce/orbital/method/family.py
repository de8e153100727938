"""AFQMC behind the `Method` seam."""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from ase.units import Bohr
from scipy.linalg import polar

from qmcforce.errors import InputError
from qmcforce.estimates.goal import Goal
from qmcforce.estimates.plausibility import Expectation
from qmcforce.estimates.results import as_results
from qmcforce.orbital.afqmc.calculation import AfqmcCalculation, WalkResult
from qmcforce.orbital.afqmc.memory import ProblemSize, check_memory, expected_vectors
from qmcforce.orbital.afqmc.trials.choice import TrialChoice, rewritten, spin_bases
from qmcforce.orbital.hamiltonian.active_space import ActiveSpace, Recipe
from qmcforce.orbital.method.solving import solve_text
from qmcforce.orbital.method.state import OrbitalState
from qmcforce.orbital.slopes.last_stage import LastStage
from qmcforce.runtime import resources
from qmcforce.seams import Method, Outcome, Run, Solution, Task
from qmcforce.settings import Settings
from qmcforce.store.tree import Tree
from qmcforce.system import System

# In bohr. After a longer move, the last orbitals could lead to another state than a fresh start finds.
_LONGEST_MOVE = 0.6
# In hartree for each electron: how far below and above the trial state's energy the result can lie.
_MOST_CORRELATION, _MOST_EXCESS = 0.4, 0.01
_FITTING_FUNCTIONS_PER_FUNCTION = 6
# Appended to a run's random stream, for what is sampled only on request.
_LATER_STREAMS = 2**31
_DIPOLE_ERROR = 0.01  # the RMS of the components, in e Å


class OrbitalSpace(Method):
    has_dipole = has_density_matrix = True

    def check(self, system: System, settings: Settings) -> None:
        _choices(system, settings)
        if settings.compute_forces:
            _check_differentiable(settings, "forces: set compute_forces=False")

    def evaluate(self, system: System, last: OrbitalState | None, run: Run) -> Outcome:
        return _evaluate(system, last, run, differentiates=run.settings.compute_forces)

    def solve(self, task: Task, run: Run) -> Solution:
        return solve_text(task, run)

    def load(self, tree: Tree, run: Run) -> OrbitalState:
        return OrbitalState.from_tree(tree, run.team)

    def dipole(self, state: OrbitalState, run: Run) -> dict[str, Any]:
        return _property("dipole", state, run)

    def density_matrix(self, state: OrbitalState, run: Run) -> dict[str, Any]:
        return _property("density_matrix", state, run)


def _choices(system: System, settings: Settings) -> tuple[Recipe, TrialChoice, ProblemSize]:
    recipe, functions = Recipe.from_settings(system, settings), int(system.mol.nao)
    size = ProblemSize(
        functions,
        functions - recipe.core,
        (system.n_up - recipe.core, system.n_down - recipe.core),
        _FITTING_FUNCTIONS_PER_FUNCTION * functions
        if system.periodic
        else expected_vectors(functions, recipe.threshold),
        (system.positions.size + 3) * (system.periodic or recipe.functional != "hf"),
    )
    return recipe, TrialChoice.from_settings(settings, size.orbitals, size.electrons), size


def _check_differentiable(settings: Settings, wanted: str) -> None:
    if settings.constraint != "phaseless":
        raise InputError(
            f"Only the phaseless walk has an adjoint, so constraint={settings.constraint!r} gives no {wanted}"
        )


def _property(name: str, state: OrbitalState, run: Run) -> dict[str, Any]:
    """It came with the forces. Without those, or if the dipole is too rough, it gets runs of its own."""
    _check_differentiable(run.settings, name.replace("_", " "))
    system, properties = System.from_identity(state.identity, state.positions, state.cell), state.properties
    is_limited = run.settings.samples or run.settings.max_seconds
    for attempt in itertools.count():
        excess = np.sqrt(np.mean(properties.get("dipole_error", 0.0) ** 2)) / _DIPOLE_ERROR
        if properties and (excess <= 1 or is_limited):
            break
        samples = math.ceil(properties["samples"] * 1.3 * excess**2) if properties else run.settings.samples
        settings = run.settings.replace(compute_forces=False, samples=samples)
        seeds = np.random.SeedSequence(
            run.seeds.entropy, spawn_key=(*run.seeds.spawn_key, _LATER_STREAMS + attempt)
        )
        again = _evaluate(
            system, state, replace(run, settings=settings, seeds=seeds), differentiates=True
        ).state
        assert isinstance(again, OrbitalState)
        properties = again.properties
    return {key: copy.copy(value) for key, value in properties.items() if key.startswith(name)}


def _evaluate(system: System, last: OrbitalState | None, run: Run, differentiates: bool) -> Outcome:
    settings, team, progress = run.settings, run.team, run.progress
    recipe, choice, size = _choices(system, settings)
    check_memory(size, choice, run, differentiates)
    record = {
        "mean_field": recipe.functional,
        "frozen_core": recipe.core,
        "twist": list(recipe.twist),
        "trial": choice.name,
        "active_space": list(settings.active_space or ()),
    }
    if last and (last.recipe != record or np.abs(last.positions - system.positions).max() > _LONGEST_MOVE):
        last = None
    try:
        with resources.library_threads(run.threads):
            space = ActiveSpace.build(system, recipe, last.field if last else None, team, progress)
            progress.phase(f"{choice.name} trial state")
            frame = space.frame
            bases = np.array([polar(frame.T @ own)[0] for own in last.bases]) if last else None
            trial, herd, stage = choice.make(space.hamiltonian, team, bases), None, None
            if last and last.herd and bases is not None:
                walkers = rewritten(last.herd.walkers, bases, trial)
                herd = None if walkers is None else last.herd._replace(walkers=walkers)
            if differentiates:
                trial.prepare_response()
                stage = LastStage(space, settings.compute_forces, team, progress)
            calculation = AfqmcCalculation(space.hamiltonian, trial, run, stage)
        found = calculation.run(Goal.from_settings(settings, len(system.symbols)), herd)
    finally:
        progress.close()

    results = as_results(found.estimate, system.volume, team) | found.results
    results["energy_approximation"] += ", finite-basis"
    geometry = system.identity(), system.positions, system.cell
    properties = _properties(found, stage) if stage else {}
    state = OrbitalState(*geometry, record, space.field, frame @ spin_bases(trial), found.herd, properties)
    electrons = sum(size.electrons)
    expected = Expectation(
        "that of the trial state", trial.energy, electrons * _MOST_CORRELATION, electrons * _MOST_EXCESS
    )
    diagnostics = found.diagnostics | {"frozen_core": recipe.core, "carried": herd is not None}
    return Outcome(results, state, [expected], diagnostics, found.history)


def _properties(found: WalkResult, stage: LastStage) -> dict[str, Any]:
    properties: dict[str, Any] = {"samples": found.estimate.samples}
    for name, unit in (("dipole", Bohr), ("density_matrix", 1.0)):
        if (part := found.properties[name]).value.size:
            properties |= {name: part.value * unit, f"{name}_error": part.error * unit}
            properties[f"{name}_approximation"] = ", ".join(stage.density_omissions)
    return properties
