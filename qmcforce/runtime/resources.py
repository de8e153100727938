"""The cores and the memory that a calculation may use."""

from __future__ import annotations

import contextlib
import functools
import os
import platform
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from qmcforce.errors import InputError
from qmcforce.kernels.lanes import WIDTH
from qmcforce.runtime.parallel import Team
from qmcforce.system import System


def available_threads(team: Team) -> int:
    """This process's cores, divided among the ranks that share them. The same on every rank."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    host = platform.node()
    sharing = sum(name == host and bool(cores & theirs) for name, theirs in team.gather((host, cores)))
    return min(team.gather(max(1, len(cores) // sharing)))


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def library_threads(count: int) -> Any:
    """A context in which BLAS and OpenMP use at most `count` threads."""
    return _libraries().limit(limits=count)


def check_memory(system: System, threads: int, n_twists: int, complex_numbers: bool) -> None:
    """Refuse a job whose largest arrays alone would not fit."""
    n_electrons, n_functions = system.n_electrons, int(system.mol.nao)
    per_thread = WIDTH * n_electrons * (6 * n_functions + 2 * n_electrons)
    per_twist = n_functions * (6 * n_functions + 8 * threads * n_electrons)
    needed = (16 if complex_numbers else 8) * (
        threads * per_thread + n_twists * per_twist + 30 * n_functions**2
    )
    if needed > (limit := _memory_limit()):
        raise InputError(
            f"This job needs at least {needed / 1e9:.1f} GB of memory and {limit / 1e9:.1f} GB are there: "
            "use fewer atoms, threads or twists, or a smaller basis"
        )


def _memory_limit() -> int:
    limit = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
