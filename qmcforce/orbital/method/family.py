"""The orbital-space methods behind the `Method` seam."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ase.units import Bohr

from qmcforce.errors import InputError
from qmcforce.estimates.plausibility import Expectation
from qmcforce.orbital.afqmc.memory import ProblemSize, expected_vectors
from qmcforce.orbital.ccmc.walk import CcmcWalk
from qmcforce.orbital.dmqmc.walk import DmqmcWalk
from qmcforce.orbital.fciqmc.walk import FciqmcWalk
from qmcforce.orbital.hamiltonian.active_space import ActiveSpace, Recipe
from qmcforce.orbital.method.by_afqmc import ByAfqmc
from qmcforce.orbital.method.by_determinants import ByDiagonalising, ByWalkers
from qmcforce.orbital.method.solvers import Carried, Solver
from qmcforce.orbital.method.solving import integral_lines, solve_task
from qmcforce.orbital.method.state import OrbitalState
from qmcforce.orbital.result import MethodResult
from qmcforce.orbital.slopes.last_stage import LastStage
from qmcforce.runtime import resources
from qmcforce.seams import Method, Outcome, Run, Task, TaskResult
from qmcforce.settings import Settings
from qmcforce.store.tree import Tree
from qmcforce.system import System

SOLVERS: dict[str, Solver] = {
    "afqmc": ByAfqmc(),
    "fciqmc": ByWalkers(FciqmcWalk),
    "ccmc": ByWalkers(CcmcWalk),
    "dmqmc": ByWalkers(DmqmcWalk),
    "fci": ByDiagonalising(),
}

# In bohr. After a longer move, the last orbitals could lead to another state than a fresh start finds.
_LONGEST_MOVE = 0.6
# In hartree for each electron: how far below and above the mean field's energy the result can lie.
_MOST_CORRELATION, _MOST_EXCESS = 0.4, 0.01
_FITTING_FUNCTIONS_PER_FUNCTION = 6
# Appended to a run's random stream, for what is sampled only on request.
_LATER_STREAMS = 2**31
_DIPOLE_ERROR = 0.01  # the RMS of the components, in e Å


class OrbitalSpace(Method):
    has_dipole = has_density_matrix = True

    def check(self, system: System, settings: Settings) -> None:
        if system.dimensions in (1, 2):
            raise InputError(
                f"method={settings.method!r} has no integrals for a slab or a wire: use 'vmc', 'lrdmc' or "
                "'dmc', or add vacuum and set atoms.pbc = True"
            )
        SOLVERS[settings.method].check(_sized(system, settings)[1], settings)
        if settings.compute_forces:
            SOLVERS[settings.method].check_derivatives(settings, "forces: set compute_forces=False")

    def evaluate(self, system: System, last: OrbitalState | None, run: Run) -> Outcome:
        return _evaluate(system, last, run, differentiates=run.settings.compute_forces)

    def solve(self, task: Task, run: Run) -> TaskResult:
        return solve_task(SOLVERS[run.settings.method], task, run)

    def integral_lines(self, source: System | Task, run: Run) -> Iterator[str]:
        return integral_lines(source, run)

    def load(self, tree: Tree, run: Run) -> OrbitalState:
        return OrbitalState.from_tree(tree, run.team)

    def dipole(self, state: OrbitalState, run: Run) -> dict[str, Any]:
        return _property("dipole", state, run)

    def density_matrix(self, state: OrbitalState, run: Run) -> dict[str, Any]:
        return _property("density_matrix", state, run)


def _sized(system: System, settings: Settings) -> tuple[Recipe, ProblemSize]:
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
    return recipe, size


def _property(name: str, state: OrbitalState, run: Run) -> dict[str, Any]:
    """It came with the forces. Without those, or if the dipole is too rough, it gets runs of its own."""
    SOLVERS[run.settings.method].check_derivatives(run.settings, name.replace("_", " "))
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
    settings, progress, solver = run.settings, run.progress, SOLVERS[run.settings.method]
    recipe, size = _sized(system, settings)
    solver.check_memory(size, run, differentiates)
    record = {
        "method": settings.method,
        "mean_field": recipe.functional,
        "frozen_core": recipe.core,
        "twist": list(recipe.twist),
        "trial": solver.check(size, settings),
        "active_space": list(settings.active_space or ()),
    }
    if last and (last.recipe != record or np.abs(last.positions - system.positions).max() > _LONGEST_MOVE):
        last = None
    try:
        with resources.library_threads(run.threads):
            space = ActiveSpace.build(system, recipe, last.field if last else None, run.team, progress)
            make_stage = (
                partial(LastStage, space, settings.compute_forces, run.team, progress)
                if differentiates
                else None
            )
            found, carried = solver.for_structure(space, last.carried if last else Carried(), run, make_stage)
    finally:
        progress.close()

    results = found.in_results(system.volume, run.team)
    results["energy_approximation"] = ", ".join(
        filter(None, [results["energy_approximation"], "finite-basis"])
    )
    geometry = system.identity(), system.positions, system.cell
    state = OrbitalState(
        *geometry, record, space.field, carried, _properties(found, recipe) if differentiates else {}
    )
    electrons, determinant = sum(size.electrons), space.hamiltonian.energy_of(space.hamiltonian.lowest())
    above = np.inf if settings.electronic_temperature_K else electrons * _MOST_EXCESS
    expected = Expectation(
        "that of the mean field's determinant", determinant, electrons * _MOST_CORRELATION, above
    )
    return Outcome(
        results, state, [expected], found.diagnostics | {"frozen_core": recipe.core}, found.history
    )


def _properties(found: MethodResult, recipe: Recipe) -> dict[str, Any]:
    properties: dict[str, Any] = {"samples": found.estimate.samples}
    for name, unit in (("dipole", Bohr), ("density_matrix", 1.0)):
        if (part := found.properties[name]).value.size:
            properties |= {name: part.value * unit, f"{name}_error": part.error * unit}
            properties[f"{name}_approximation"] = "" if recipe.functional == "hf" else "frozen-orbitals"
    return properties
