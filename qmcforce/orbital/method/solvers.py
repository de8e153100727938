"""What the family asks of each of its methods."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import polar

from qmcforce.orbital.afqmc.herd import Herd
from qmcforce.orbital.afqmc.memory import ProblemSize
from qmcforce.orbital.hamiltonian.active_space import ActiveSpace
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian
from qmcforce.orbital.result import MethodResult
from qmcforce.orbital.slopes.last_stage import LastStage
from qmcforce.seams import Run, Task
from qmcforce.settings import Settings


class Carried(NamedTuple):
    """What a method takes to the next geometry, beside the mean field."""

    bases: np.ndarray | None = None  # (spins, functions, N) of its trial state: see `ActiveSpace.frame`
    herd: Herd | None = None  # AFQMC's walkers on this rank, written in those
    walkers: int = 0  # how many sufficed on determinants
    tolerance: float = 0.0  # for what bias of the energy

    def bases_in(self, frame: np.ndarray) -> np.ndarray | None:
        """The orthonormal orbitals of a new frame that are nearest to `bases`."""
        return None if self.bases is None else np.array([polar(frame.T @ own)[0] for own in self.bases])


class Solver(abc.ABC):
    needs_real_orbitals = False

    @abc.abstractmethod
    def check(self, size: ProblemSize, settings: Settings) -> str:
        """Refuse what cannot work. Returns the name of the trial state or the reference."""

    def check_derivatives(self, settings: Settings, wanted: str) -> None:  # noqa: B027
        """Refuse settings under which the energy has none. `wanted` ends the message."""

    @abc.abstractmethod
    def check_memory(self, size: ProblemSize, run: Run, differentiates: bool) -> None: ...

    @abc.abstractmethod
    def for_structure(
        self, space: ActiveSpace, last: Carried, run: Run, make_stage: Callable[[], LastStage] | None
    ) -> tuple[MethodResult, Carried]:
        """Without a stage there are no derivatives."""

    @abc.abstractmethod
    def for_hamiltonian(
        self, hamiltonian: GeneralHamiltonian, task: Task, run: Run
    ) -> tuple[MethodResult, Any]:
        """Also returns the `TaskResult.progress`, if the task keeps any.

        Energies are in the Hamiltonian's unit.
        """
