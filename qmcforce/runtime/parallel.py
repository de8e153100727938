"""The ranks that share one calculation. Without MPI, a team of one."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from qmcforce.errors import InputError

T = TypeVar("T")

# Set by Open MPI, by MPICH and its relatives, and by srun.
_LAUNCHER_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


class Team:
    """Collective operations over an mpi4py communicator, or over nobody."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def broadcast(self, value: T, root: int = 0) -> T:
        return value if self.size == 1 else self.comm.bcast(value, root=root)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def sum(self, array: np.ndarray) -> np.ndarray:
        """The sum over ranks, the same to the last bit on each, so that all take the same decisions."""
        if self.size == 1:
            return array
        array = np.ascontiguousarray(array)
        total = np.empty_like(array)
        self.comm.Reduce(array, total)
        self.comm.Bcast(total)
        return total

    @contextlib.contextmanager
    def split(self, groups: int) -> Iterator[Team]:
        """The team of those ranks whose number has the same remainder by `groups` as this one's."""
        comm = self.comm.Split(self.rank % groups, self.rank)
        try:
            yield Team(comm)
        finally:
            comm.Free()

    def barrier(self) -> None:
        if self.size > 1:
            self.comm.Barrier()


def world() -> Team:
    """All ranks of the MPI launch, if this process is part of one."""
    size = max(int(os.environ.get(name, "1")) for name in _LAUNCHER_SIZE_VARIABLES)
    if size == 1:
        return Team()
    try:
        from mpi4py import MPI
    except ImportError:
        raise InputError(
            f"started as one of {size} MPI ranks, but mpi4py is not installed: run `pip install mpi4py`"
        ) from None
    if MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"started as one of {size} ranks, but mpi4py sees only this one: it was built for another MPI "
            "than the launcher's. Use the matching mpiexec, or reinstall mpi4py"
        )
    _abort_on_uncaught_errors(MPI.COMM_WORLD.Abort)
    return Team(MPI.COMM_WORLD)


@functools.cache
def _abort_on_uncaught_errors(abort: Callable[[int], None]) -> None:
    """A script that fails on one rank would otherwise leave the rest waiting for it for ever."""
    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        report(*error)
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher drops output that it has not forwarded by the abort
        abort(1)

    sys.excepthook = report_and_abort
