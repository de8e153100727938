"""FCIQMC, CCMC, DMQMC and the exact solver as `Solver`s."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qmcforce.errors import InputError
from qmcforce.estimates.estimate import Columns, Estimate, Part
from qmcforce.estimates.goal import Goal
from qmcforce.orbital.afqmc.memory import ProblemSize
from qmcforce.orbital.afqmc.trials.choice import TrialChoice
from qmcforce.orbital.afqmc.trials.determinant import unrestricted_orbitals
from qmcforce.orbital.determinants import exact
from qmcforce.orbital.determinants.ladder import Ladder, MemoryBudget, tolerance_of
from qmcforce.orbital.determinants.space import DeterminantSpace
from qmcforce.orbital.determinants.walk import DensityMap, DeterminantWalk, WalkSetting
from qmcforce.orbital.hamiltonian.active_space import ActiveSpace, active_electrons
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian, from_vectors
from qmcforce.orbital.hamiltonian.given import factorised, in_own_orbitals
from qmcforce.orbital.hamiltonian.point_group import symmetry_adapted
from qmcforce.orbital.method.solvers import Carried, Solver
from qmcforce.orbital.result import MethodResult
from qmcforce.orbital.slopes.last_stage import LastStage
from qmcforce.seams import Run, Task
from qmcforce.settings import Settings

_MOST_TIGHTENING = 4.0


class ByWalkers(Solver):
    def __init__(self, kind: Callable[[WalkSetting], DeterminantWalk]) -> None:
        self._kind = kind

    def check(self, size: ProblemSize, settings: Settings) -> str:
        name = TrialChoice.from_settings(settings, size.orbitals, size.electrons).name
        return name if settings.trial or name == "rhf" else "rohf"

    def check_derivatives(self, settings: Settings, wanted: str) -> None:
        if settings.trial == "uhf":
            raise InputError(
                f"The density matrices are summed over spin, so with method={settings.method!r}, trial='uhf' "
                f"gives no {wanted}"
            )

    def check_memory(self, size: ProblemSize, run: Run, differentiates: bool) -> None:
        arrays = 1 + (run.threads + 3) * differentiates
        MemoryBudget(run).reserve(
            8.0 * (arrays * size.orbitals**4 + (4 + 8 * differentiates) * size.vectors * size.functions**2)
        )

    def for_structure(
        self, space: ActiveSpace, last: Carried, run: Run, make_stage: Callable[[], LastStage] | None
    ) -> tuple[MethodResult, Carried]:
        def adapted() -> tuple[np.ndarray, np.ndarray]:
            if run.settings.trial != "uhf":
                return symmetry_adapted(space, np.eye(space.hamiltonian.size)[None])
            start = last.bases_in(space.frame)
            return symmetry_adapted(space, unrestricted_orbitals(space.hamiltonian, start))

        orbitals, labels = run.team.on_root(adapted)
        density_map = (
            DensityMap(make_stage(), space.hamiltonian.rotated(orbitals[0]), orbitals[0])
            if make_stage
            else None
        )
        ladder = Ladder(self._kind, from_vectors(space.hamiltonian, orbitals, labels), run, density_map)
        goal = Goal.from_settings(run.settings, len(space.system.symbols))
        # A much tighter target needs the ladder again.
        is_known = last.walkers and tolerance_of(goal) > last.tolerance / _MOST_TIGHTENING
        found = ladder.run(goal, last.walkers if is_known else 0)
        tolerance = last.tolerance if is_known else tolerance_of(goal)
        return found, Carried(space.frame @ orbitals, None, found.results["walkers"], tolerance)

    def for_hamiltonian(
        self, hamiltonian: GeneralHamiltonian, task: Task, run: Run
    ) -> tuple[MethodResult, Any]:
        if run.settings.trial:
            raise InputError(
                f"method={run.settings.method!r} takes the orbitals as they are given, and has no use for "
                "trial"
            )
        if hamiltonian.is_spin_lattice and run.settings.method == "ccmc":
            raise InputError(
                "A Heisenberg lattice has no reference for coupled cluster: use fciqmc, dmqmc or fci"
            )
        ladder = Ladder(self._kind, _without_core(hamiltonian, run), run, None)
        keep = partial(task.keep, ladder.to_tree) if task.keep else None
        found = ladder.run(hamiltonian.goal(run.settings), 0, task.stored, keep)
        return found, ladder.to_tree() if keep else None


class ByDiagonalising(Solver):
    def check(self, size: ProblemSize, settings: Settings) -> str:
        exact.check_full_ci(size.orbitals, size.electrons)
        return "none"

    def check_memory(self, size: ProblemSize, run: Run, differentiates: bool) -> None:
        """`check` has."""

    def for_structure(
        self, space: ActiveSpace, last: Carried, run: Run, make_stage: Callable[[], LastStage] | None
    ) -> tuple[MethodResult, Carried]:
        own, stage, unit = (
            space.hamiltonian,
            make_stage() if make_stage else None,
            np.eye(space.hamiltonian.size),
        )
        run.progress.phase("full CI")
        general = from_vectors(own, unit[None], np.zeros((2 * own.size, 0), int))
        energy, densities = run.team.on_root(lambda: exact.full_ci(general, bool(stage)))
        if stage is None or densities is None:
            return _exactly(energy, Columns(), np.zeros(0), run), Carried()
        row, count = DensityMap(stage, own, unit).row(densities)[2:], stage.functions
        slopes, dipole, density = np.split(row, [stage.columns.n_slopes, len(row) - count**2])
        found = _exactly(energy, stage.columns, slopes, run)
        for name, value in (("dipole", dipole), ("density_matrix", density.reshape(count, count))):
            found.properties[name] = Part(value, 0 * value, np.zeros((0, 0)))
        return found, Carried()

    def for_hamiltonian(
        self, hamiltonian: GeneralHamiltonian, task: Task, run: Run
    ) -> tuple[MethodResult, Any]:
        own = _without_core(hamiltonian, run)
        run.progress.phase("exact diagonalisation")
        if own.is_plain and own.sector is None:
            exact.check_full_ci(own.size, own.electrons)
            energy = run.team.on_root(lambda: exact.full_ci(own, False))[0]
        else:
            space = DeterminantSpace(own, "uniform", False, MemoryBudget(run).reserve)
            energy = exact.connected_ground_state(space, run.progress)
        return _exactly(energy, Columns(), np.zeros(0), run), None


def _exactly(energy: float, columns: Columns, slopes: np.ndarray, run: Run) -> MethodResult:
    estimate = Estimate.from_columns(
        columns, np.append(energy, slopes), np.zeros((1, 1 + len(slopes))), run.team, 0.0, 0
    )
    return MethodResult(estimate, {"energy_approximation": ""}, {}, {}, {})


def _without_core(hamiltonian: GeneralHamiltonian, run: Run) -> GeneralHamiltonian:
    if not (core := run.settings.frozen_core):
        return hamiltonian
    if not hamiltonian.is_plain or hamiltonian.sector is not None:
        raise InputError(
            "frozen_core needs real orbitals that both spins share, and no ISYM: write the file without its "
            "core"
        )
    active_electrons(hamiltonian.electrons, core)
    own = run.team.on_root(
        lambda: in_own_orbitals(factorised(hamiltonian, run.settings.cholesky_threshold), core)
    )
    return from_vectors(own, np.eye(own.size)[None], np.zeros((2 * own.size, 0), int), hamiltonian.unit)
