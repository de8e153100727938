"""What a family of methods offers the calculator, which knows nothing else about it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from qmcforce.errors import InputError
from qmcforce.estimates.plausibility import Expectation
from qmcforce.runtime.files import PathLike
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from qmcforce.settings import Settings
from qmcforce.store.tree import Tree
from qmcforce.system import System


class Origin(NamedTuple):
    """Where the last state came from."""

    name: str = "the wavefunction"  # for messages
    requested: bool = False  # the user named it, and nothing has been evaluated since
    spawned: bool = False  # this calculator is a copy, made to stand at other geometries
    in_full: bool = False  # the wavefunction is to be optimised here, and not just to follow


@dataclass(frozen=True)
class Run:
    """The means of one evaluation. All ranks of the team make the same calls."""

    settings: Settings
    team: Team
    threads: int
    progress: Progress
    seeds: np.random.SeedSequence  # this rank's own, and new for each evaluation
    origin: Origin = field(default_factory=Origin)


class State(Protocol):
    """What a method carries from one geometry to the next. It is never changed, so copies can share it."""

    @property
    def identity(self) -> dict[str, Any]:
        """That of its `System`."""

    @property
    def positions(self) -> np.ndarray: ...

    @property
    def cell(self) -> np.ndarray | None: ...

    @property
    def is_sound(self) -> bool:
        """False if it shows a fault of the version that stored it, so that its results cannot be trusted."""
        return True

    def to_tree(self, team: Team) -> Tree:
        """All ranks call it, and get the same tree. Its keys are a file format."""


@dataclass(frozen=True, eq=False)
class Outcome:
    results: dict[str, Any]  # in ASE's units, the same on all ranks
    state: State
    expectations: Sequence[Expectation]  # the calculator refuses an energy that is far from one of these
    diagnostics: dict[str, Any] = field(default_factory=dict)  # numbers and words, for each frame of a run
    history: dict[str, np.ndarray] = field(default_factory=dict)  # curves, for the report


class Task(NamedTuple):
    """A Hamiltonian that has no atoms."""

    source: str | Mapping[str, Any]  # a FCIDUMP file's text, or a model's keys
    name: str  # for messages
    stored: Any  # the `TaskResult.progress` to go on from, or None
    # If there is an output, all ranks call it often, with a function that gives the progress so far.
    keep: Callable[[Callable[[], Any]], None] | None


class TaskResult(NamedTuple):
    results: dict[str, Any]  # these three are as in an `Outcome`
    diagnostics: dict[str, Any]
    history: dict[str, np.ndarray]
    progress: Any  # trees or lists of them. Their keys are a file format.


class Exchange(Protocol):
    """Wavefunctions from and for other programs."""

    def read(self, source: Any) -> State:
        """From the path of a TREXIO file, or a PySCF object."""

    def implied_settings(self, state: Any) -> dict[str, Any]:
        """Those under which imported orbitals are what they were. None at all, if it has no such orbitals."""

    def check_fit(self, state: Any, system: System, run: Run) -> None:
        """Refuse a geometry or settings that imported orbitals cannot serve."""

    def check_export(self, path: PathLike, settings: Settings, overwrite: bool) -> None: ...

    def export(self, state: Any, path: PathLike) -> None: ...


class Method(Protocol):
    """One object serves all methods of a family, and tells them apart by `settings.method`."""

    exchange: Exchange | None = None
    has_dipole: bool = False
    has_density_matrix: bool = False

    def check(self, system: System, settings: Settings) -> None:
        """Raise `InputError` for whatever cannot work, before any time is spent."""

    def evaluate(self, system: System, last: Any, run: Run) -> Outcome:
        """`last` is None, or a state of this family with the identity of `system`."""

    def load(self, tree: Tree, run: Run) -> State:
        """From `State.to_tree`, which may have been called with other numbers of threads and ranks."""

    def solve(self, task: Task, run: Run) -> TaskResult:
        """Only the orbital-space methods are asked."""
        raise InputError(f"method={run.settings.method!r} needs atoms")

    def integral_lines(self, source: System | Task, run: Run) -> Iterator[str]:
        """Those of a FCIDUMP file. Only the orbital-space methods are asked, on one rank."""
        raise InputError(f"method={run.settings.method!r} has no integrals")

    def dipole(self, state: Any, run: Run) -> dict[str, Any]:
        """If it `has_dipole`: a molecule's `dipole`, `dipole_error` and `dipole_approximation`.

        `run` is that of the next evaluation, whose random numbers must not be used.
        """
        raise NotImplementedError

    def density_matrix(self, state: Any, run: Run) -> dict[str, Any]:
        """If it `has_density_matrix`: as `dipole`, for that of one electron in the atomic basis."""
        raise InputError(f"method={run.settings.method!r} gives no density matrix")

    def magnetic_moment(self, state: Any) -> float:
        """N↑ − N↓. One rank may ask alone."""
        n_up, n_down = state.identity["electrons"]
        return float(n_up - n_down)
