"""Hamiltonians without atoms: from a file or a model to the energy, and to a FCIDUMP file."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from ase.units import Hartree

from qmcforce.errors import InputError
from qmcforce.orbital.hamiltonian.active_space import ActiveSpace, Recipe
from qmcforce.orbital.hamiltonian.fcidump import read_fcidump
from qmcforce.orbital.hamiltonian.fcidump_writer import fcidump_lines
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian, from_vectors
from qmcforce.orbital.hamiltonian.models import build_model
from qmcforce.orbital.hamiltonian.point_group import symmetry_adapted
from qmcforce.orbital.method.solvers import Solver
from qmcforce.runtime import resources
from qmcforce.seams import Run, Task, TaskResult
from qmcforce.system import System


def _hamiltonian_of(task: Task, needs_real_orbitals: bool, prefers_sites: bool = False) -> GeneralHamiltonian:
    if isinstance(task.source, str):
        return read_fcidump(task.source, task.name).general()
    try:
        return build_model(task.source, needs_real_orbitals, prefers_sites)
    except InputError as error:
        raise InputError(f"{task.name}: {error}") from None


def solve_task(solver: Solver, task: Task, run: Run) -> TaskResult:
    run.progress.phase("integrals")
    with resources.library_threads(run.threads):
        hamiltonian = _hamiltonian_of(task, solver.needs_real_orbitals, run.settings.method == "fci")
        found, progress = solver.for_hamiltonian(hamiltonian, task, run)
    results = found.in_results(0.0, run.team, hamiltonian.unit)
    if hamiltonian.has_open_shell and run.settings.method != "dmqmc":
        results["energy_approximation"] = ", ".join(
            filter(None, [results["energy_approximation"], "one-momentum"])
        )
    results |= {f"{name}_hartree": results[name] / Hartree for name in ("energy", "energy_error")}
    return TaskResult(results, found.diagnostics, found.history, progress)


def integral_lines(source: System | Task, run: Run) -> Iterator[str]:
    """A structure's are in its mean field's orbitals, adapted to its point group."""
    with resources.library_threads(run.threads):
        if isinstance(source, Task):
            return fcidump_lines(_hamiltonian_of(source, needs_real_orbitals=True))
        space = ActiveSpace.build(source, Recipe.from_settings(source, run.settings), progress=run.progress)
        return fcidump_lines(
            from_vectors(space.hamiltonian, *symmetry_adapted(space, np.eye(space.hamiltonian.size)[None]))
        )
