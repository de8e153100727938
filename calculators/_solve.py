"""The energy of a Hamiltonian that has no atoms."""

from __future__ import annotations

import hashlib
import os
import secrets
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qmcforce import engine
from qmcforce.calculators._ase_conventions import Log, Path
from qmcforce.calculators._claims import check_output, claimed
from qmcforce.errors import InputError
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team, world
from qmcforce.runtime.progress import Progress
from qmcforce.seams import Run, Solution, Task
from qmcforce.settings import ORBITAL_SPACE, Settings, affecting, normalized
from qmcforce.store import solution_file
from qmcforce.store.tree import Tree
from qmcforce.structure.text import decode, read_bytes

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
# A run may go on to a tighter target.
_MAY_CHANGE = {"target_energy_error", "samples", "seed"}


def solve(
    hamiltonian: Path,
    *,
    method: str,
    output: Path | None = None,
    resume: bool = False,
    log: Log = None,
    comm: Any = None,
    **settings: Any,
) -> dict[str, Any]:
    """The results of an orbital-space `method` for a FCIDUMP file, with the keys of `QMC.results`.

    output = None, resume = False
        A file that keeps the progress and the results, and whether to go on from it, also to a lower target.
    log, comm, and any setting of `QMC` but those about atoms and forces
        As for `QMC`.
    """
    team = world() if comm is None else Team(comm)
    check_output(output, resume)
    chosen = _settings(settings | {"method": method})
    if not isinstance(hamiltonian, str | os.PathLike):
        raise InputError(f"hamiltonian must be the path of a file, not {hamiltonian!r}")
    name = os.fspath(hamiltonian)
    if output is not None and os.path.realpath(output) == os.path.realpath(name):
        raise InputError(f"the output {output} is also an input; choose another name")
    if (text := team.on_root(lambda: decode(read_bytes(name, _LIMIT_MIB)))) is None:
        raise InputError(f"{name} is not a text file")
    header = {"source": os.path.basename(name), "digest": hashlib.sha256(text.encode()).hexdigest()}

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
        task = Task(text, name, earlier and earlier["progress"], keeper.when_due if keeper else None)
        try:
            solution = engine.method_of(chosen).solve(task, run)
        finally:
            progress.close()
        solution.results["seed"] = seed
        if keeper:
            keeper.write(solution)
    return solution.results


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
            "'afqmc'"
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
            self.write(Solution({}, {}, {}, progress()))
            now = time.monotonic()
            self._due = now + max(_SECONDS_BETWEEN, _WORK_PER_CHECKPOINT * (now - started))

    def write(self, solution: Solution) -> None:
        names = "results", "diagnostics", "history", "progress"
        contents = self._header | dict(zip(names, solution, strict=True))
        self._team.on_root(lambda: solution_file.write(self._path, contents))
