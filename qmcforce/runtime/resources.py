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
from qmcforce.runtime.parallel import Team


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


def require_memory(needed: float, purpose: str, remedy: str) -> None:
    """Refuse work whose arrays, of `needed` bytes, would not fit in this machine or its container."""
    if needed > (limit := _memory_limit()):
        raise InputError(
            f"{purpose} needs at least {needed / 1e9:.3g} GB of memory and {limit / 1e9:.3g} GB are there: "
            f"{remedy}"
        )


def ranks_per_host(team: Team) -> int:
    hosts = team.gather(platform.node())
    return max(map(hosts.count, hosts))


def memory_per_rank(team: Team) -> float:
    """In bytes, with a fifth left for everything else. The same on every rank."""
    return 0.8 * min(team.gather(_memory_limit())) / ranks_per_host(team)


def _memory_limit() -> int:
    limit = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
