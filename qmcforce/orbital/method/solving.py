"""A Hamiltonian without atoms, from the text of a file to its energy."""

from __future__ import annotations

from functools import partial

from ase.units import Hartree

from qmcforce.estimates.goal import Goal
from qmcforce.estimates.results import as_results
from qmcforce.orbital.afqmc.calculation import AfqmcCalculation
from qmcforce.orbital.afqmc.memory import ProblemSize, check_memory, expected_vectors
from qmcforce.orbital.afqmc.trials.choice import TrialChoice
from qmcforce.orbital.hamiltonian.active_space import active_electrons
from qmcforce.orbital.hamiltonian.fcidump import read_fcidump
from qmcforce.orbital.hamiltonian.given import factorised, in_own_orbitals
from qmcforce.runtime import resources
from qmcforce.seams import Run, Solution, Task


def solve_text(task: Task, run: Run) -> Solution:
    settings, team, core = run.settings, run.team, run.settings.frozen_core or 0
    run.progress.phase("integrals and mean field")
    with resources.library_threads(run.threads):
        integrals = read_fcidump(task.text, task.name)
        size, electrons = integrals.one_body.shape[1], active_electrons(integrals.electrons, core)
        choice = TrialChoice.from_settings(settings, size - core, electrons)
        vectors = expected_vectors(size, settings.cholesky_threshold)
        check_memory(ProblemSize(size, size - core, electrons, vectors), choice, run, False)
        hamiltonian = team.on_root(
            lambda: in_own_orbitals(factorised(integrals, settings.cholesky_threshold), core)
        )
        calculation = AfqmcCalculation(hamiltonian, choice.make(hamiltonian, team), run, None)
    keep = partial(task.keep, calculation.to_tree) if task.keep else None
    found = calculation.run(Goal.from_settings(settings, 1), None, task.stored or (), keep)
    results = as_results(found.estimate, 0.0, team) | found.results
    results |= {f"{name}_hartree": results[name] / Hartree for name in ("energy", "energy_error")}
    return Solution(
        results,
        found.diagnostics | {"frozen_core": core},
        found.history,
        calculation.to_tree() if keep else None,
    )
