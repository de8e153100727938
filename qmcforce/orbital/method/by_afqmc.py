"""AFQMC as a `Solver`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qmcforce.errors import InputError
from qmcforce.estimates.goal import Goal
from qmcforce.orbital.afqmc import memory
from qmcforce.orbital.afqmc.calculation import AfqmcCalculation
from qmcforce.orbital.afqmc.memory import ProblemSize
from qmcforce.orbital.afqmc.trials.choice import TrialChoice, rewritten, spin_bases
from qmcforce.orbital.hamiltonian.active_space import ActiveSpace, active_electrons
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian
from qmcforce.orbital.hamiltonian.given import factorised, in_own_orbitals
from qmcforce.orbital.method.solvers import Carried, Solver
from qmcforce.orbital.result import MethodResult
from qmcforce.orbital.slopes.last_stage import LastStage
from qmcforce.seams import Run, Task
from qmcforce.settings import Settings


class ByAfqmc(Solver):
    needs_real_orbitals = True

    def check(self, size: ProblemSize, settings: Settings) -> str:
        return TrialChoice.from_settings(settings, size.orbitals, size.electrons).name

    def check_derivatives(self, settings: Settings, wanted: str) -> None:
        if settings.constraint != "phaseless":
            raise InputError(
                f"Only the phaseless walk has an adjoint, so constraint={settings.constraint!r} gives no "
                f"{wanted}"
            )

    def check_memory(self, size: ProblemSize, run: Run, differentiates: bool) -> None:
        memory.check_memory(
            size, TrialChoice.from_settings(run.settings, size.orbitals, size.electrons), run, differentiates
        )

    def for_structure(
        self, space: ActiveSpace, last: Carried, run: Run, make_stage: Callable[[], LastStage] | None
    ) -> tuple[MethodResult, Carried]:
        hamiltonian, frame = space.hamiltonian, space.frame
        choice = TrialChoice.from_settings(run.settings, hamiltonian.size, hamiltonian.electrons)
        run.progress.phase(f"{choice.name} trial state")
        bases = last.bases_in(frame)
        trial, herd = choice.make(hamiltonian, run.team, bases), None
        if (
            last.herd
            and bases is not None
            and (walkers := rewritten(last.herd.walkers, bases, trial)) is not None
        ):
            herd = last.herd._replace(walkers=walkers)
        if make_stage:
            trial.prepare_response()
        calculation = AfqmcCalculation(hamiltonian, trial, run, make_stage() if make_stage else None)
        found = calculation.run(Goal.from_settings(run.settings, len(space.system.symbols)), herd)
        found.diagnostics["carried"] = herd is not None
        return found, Carried(frame @ spin_bases(trial), calculation.herd)

    def for_hamiltonian(
        self, hamiltonian: GeneralHamiltonian, task: Task, run: Run
    ) -> tuple[MethodResult, Any]:
        settings, core, size = run.settings, run.settings.frozen_core or 0, hamiltonian.size
        electrons, vectors = (
            active_electrons(hamiltonian.electrons, core),
            memory.expected_vectors(size, settings.cholesky_threshold),
        )
        self.check_memory(ProblemSize(size, size - core, electrons, vectors), run, False)
        own = run.team.on_root(
            lambda: in_own_orbitals(factorised(hamiltonian, settings.cholesky_threshold), core)
        )
        trial = TrialChoice.from_settings(settings, own.size, electrons).make(own, run.team)
        calculation = AfqmcCalculation(own, trial, run, None, hamiltonian.unit)
        keep = partial(task.keep, calculation.to_tree) if task.keep else None
        found = calculation.run(hamiltonian.goal(settings), None, task.stored or (), keep)
        return found, calculation.to_tree() if keep else None
