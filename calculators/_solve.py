"""Hamiltonians apart from atoms: their energy, and FCIDUMP files of them."""

from __future__ import annotations

import hashlib
import os
import secrets
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ase import Atoms

from qmcforce import engine
from qmcforce.calculators._ase_conventions import Log, Path
from qmcforce.calculators._claims import check_output, claimed
from qmcforce.errors import InputError
from qmcforce.runtime import resources
from qmcforce.runtime.files import naming_write_errors, replacing, writable_target
from qmcforce.runtime.parallel import Team, world
from qmcforce.runtime.progress import Progress
from qmcforce.seams import Run, Task, TaskResult
from qmcforce.settings import ORBITAL_SPACE, Settings, affecting, normalized
from qmcforce.store import solution_file
from qmcforce.store.tree import Tree
from qmcforce.structure.text import decode, read_bytes
from qmcforce.structure.toml import read_toml
from qmcforce.system import System

_LIMIT_MIB = 4096
# A checkpoint waits at least so many seconds, and so many times as long as the last one took.
_SECONDS_BETWEEN, _WORK_PER_CHECKPOINT = 2.0, 20
_REFUSED = {
    (
        "basis",
        "ecp",
        "charge",
        "spin",
        "twist",
        "twists",
        "mean_field",
        "wavefunction",
    ): "the file gives the Hamiltonian",
    ("compute_forces", "target_force_error"): "there are no atoms",
    ("refuse_implausible",): "it has nothing to compare with",
}
_OF_STRUCTURES = (
    "basis",
    "ecp",
    "charge",
    "spin",
    "twist",
    "mean_field",
    "frozen_core",
    "cholesky_threshold",
)
# A run may go on to a tighter target.
_MAY_CHANGE = {"target_energy_error", "samples", "seed"}


def solve(
    hamiltonian: Path | Mapping[str, Any],
    *,
    method: str,
    output: Path | None = None,
    resume: bool = False,
    log: Log = None,
    comm: Any = None,
    **settings: Any,
) -> dict[str, Any]:
    """The results of an orbital-space `method` with the keys of `QMC.results`.

    hamiltonian
        The path of a FCIDUMP file or of a model's TOML file, or that model's keys.
    output = None, resume = False
        A file that keeps the progress and the results, and whether to go on from it, also to a lower target.
    log, comm, and any setting of `QMC` but those about atoms and forces
        As for `QMC`.
    """
    team = world() if comm is None else Team(comm)
    check_output(output, resume)
    chosen = _settings(settings | {"method": method})
    source, name = team.on_root(lambda: _read(hamiltonian, output))
    digest = hashlib.sha256((source if isinstance(source, str) else repr(sorted(source.items()))).encode())
    header = {"source": os.path.basename(name), "digest": digest.hexdigest()}

    with claimed(output, resume, team, solution_file.read) as earlier:
        progress = Progress(log if team.is_root else None)
        if earlier is not None:
            _check_same(earlier, header["digest"], chosen, output)
            progress.note(f"going on from {output}")
        seed = (
            earlier["seed"]
            if earlier
            else team.broadcast(secrets.randbits(48) if chosen.seed is None else chosen.seed)
        )
        keeper = output and _Keeper(output, header | {"settings": chosen.as_dict(), "seed": seed}, team)
        seeds = np.random.SeedSequence(seed, spawn_key=(team.rank,))
        run = Run(chosen, team, chosen.threads or resources.available_threads(team), progress, seeds)
        task = Task(source, name, earlier and earlier["progress"], keeper.when_due if keeper else None)
        try:
            solution = engine.method_of(chosen).solve(task, run)
        finally:
            progress.close()
        solution.results["seed"] = seed
        if keeper:
            keeper.write(solution)
    return solution.results


def write_fcidump(
    path: Path,
    source: Atoms | Path | Mapping[str, Any],
    *,
    overwrite: bool = False,
    log: Log = None,
    comm: Any = None,
    **settings: Any,
) -> None:
    """Write the integrals of a structure, in its mean field's orbitals less its core, or of a model.

    The settings are those of `QMC` that define the Hamiltonian.
    """
    team, chosen = world() if comm is None else Team(comm), Settings.create(**{"method": "fci"} | settings)
    for name in normalized(settings).keys() - {
        "method",
        "threads",
        *(_OF_STRUCTURES if isinstance(source, Atoms) else ()),
    }:
        raise InputError(f"A FCIDUMP file of this source has no use for {name}")

    def write() -> None:
        if os.path.exists(path) and not overwrite:
            raise InputError(f"{path} exists; choose another name, or ask to overwrite it")
        writable_target(path)
        run = Run(
            chosen,
            Team(),
            chosen.threads or resources.available_threads(Team()),
            Progress(log),
            np.random.SeedSequence(0),
        )
        own = (
            System.from_atoms(source, chosen)
            if isinstance(source, Atoms)
            else Task(*_read(source, path), None, None)
        )
        lines = engine.method_of(chosen).integral_lines(own, run)
        with naming_write_errors(path), replacing(path) as draft, draft.open("w") as file:
            file.writelines(lines)
        run.progress.close()

    team.on_root(write)


def _read(hamiltonian: Any, output: Path | None) -> tuple[str | dict[str, Any], str]:
    """A `Task`'s source and name."""
    if isinstance(hamiltonian, Mapping):
        return {str(key): value for key, value in hamiltonian.items()}, "the model"
    if not isinstance(hamiltonian, str | os.PathLike):
        raise InputError(
            f"The Hamiltonian must be the path of a file, or a model's keys, not {hamiltonian!r}"
        )
    name = os.fspath(hamiltonian)
    if output is not None and os.path.realpath(output) == os.path.realpath(name):
        raise InputError(f"the output {output} is also an input; choose another name")
    if (text := decode(read_bytes(name, _LIMIT_MIB))) is None:
        raise InputError(f"{name} is not a text file")
    return read_toml(text, name) if name.lower().endswith(".toml") else text, name


def _settings(given: Mapping[str, Any]) -> Settings:
    chosen = normalized(given)
    if chosen.get("compute_forces") is False:
        del chosen["compute_forces"]
    for names, reason in _REFUSED.items():
        for name in (name for name in names if name in chosen):
            raise InputError(f"solve has no use for {name}: {reason}")
    settings = Settings.create(**chosen, compute_forces=False)
    if settings.family != ORBITAL_SPACE:
        raise InputError(
            f"method={settings.method!r} needs atoms; solve takes the {ORBITAL_SPACE} methods, such as "
            "'fciqmc'"
        )
    return settings


def _check_same(earlier: Tree, digest: str, settings: Settings, path: Any) -> None:
    if earlier["digest"] != digest:
        raise InputError(f"{path} was written for another Hamiltonian, from {earlier['source']}")
    stored = Settings().as_dict() | earlier["settings"] | {"seed": earlier["seed"]}
    free = (affecting("pace") | _MAY_CHANGE) - ({"seed"} if settings.seed is not None else set())
    for name, value in settings.as_dict().items():
        if name not in free and stored[name] != value:
            raise InputError(f"{path} was written with {name}={stored[name]!r}, not {value!r}")


class _Keeper:
    def __init__(self, path: Path, header: Tree, team: Team) -> None:
        self._path, self._header, self._team = path, header, team
        self._due = time.monotonic()

    def when_due(self, progress: Callable[[], Any]) -> None:
        if self._team.broadcast((started := time.monotonic()) >= self._due):
            self.write(TaskResult({}, {}, {}, progress()))
            now = time.monotonic()
            self._due = now + max(_SECONDS_BETWEEN, _WORK_PER_CHECKPOINT * (now - started))

    def write(self, solution: TaskResult) -> None:
        names = "results", "diagnostics", "history", "progress"
        contents = self._header | dict(zip(names, solution, strict=True))
        self._team.on_root(lambda: solution_file.write(self._path, contents))
