"""The ranks that share one calculation. Without MPI, a team of one."""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from qmcforce.errors import InputError, RunError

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

    def on_root(self, action: Callable[[], T]) -> T:
        """Only the root acts. Every rank returns its result, or raises its error."""
        outcome: Any = None
        if self.is_root:
            try:
                outcome = action(), None
            except Exception as error:
                self.broadcast((None, _sendable(error)))
                raise
        result, failure = self.broadcast(outcome)
        if failure is not None:
            raise failure
        return outcome[0] if self.is_root else result

    def share(self, count: int) -> slice:
        """This rank's part of so many things."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def share_out(self, tasks: Sequence[Callable[[Team], T]]) -> list[T]:
        """Every rank returns all results, or raises the first refusal.

        The ranks take the tasks in turn, each as a team of one. A lone task gets the whole team.
        """
        is_joint = len(tasks) == 1
        own: dict[int, T | InputError | RunError] = {}
        for index in [0] if is_joint else range(self.rank, len(tasks), self.size):
            try:
                own[index] = tasks[index](self if is_joint else Team())
            except (InputError, RunError) as error:
                own[index] = error
                break
        shares = [self.broadcast(own)] if is_joint else self.gather(own)
        outcomes = {index: outcome for share in shares for index, outcome in share.items()}
        results = []
        for _, outcome in sorted(outcomes.items()):
            if isinstance(outcome, InputError | RunError):
                raise outcome
            results.append(outcome)
        return results

    def abort_on_uncaught_errors(self) -> None:
        """A script that fails on one rank would otherwise leave the rest waiting for it for ever."""
        if self.size > 1:
            _install_abort_hook()

    def sum(self, array: np.ndarray) -> np.ndarray:
        """The sum over ranks, the same to the last bit on each, so that all take the same decisions."""
        if self.size == 1:
            return array
        array = np.ascontiguousarray(array)
        total = np.empty_like(array)
        self.comm.Reduce(array, total)
        self.comm.Bcast(total)
        return total

    def swap_counts(self, counts: np.ndarray) -> np.ndarray:
        """From what this rank has for each, to what each has for it. There must be several ranks."""
        self.comm.Alltoall(counts, coming := np.empty_like(counts))
        return coming

    def swap_rows(
        self, rows: np.ndarray, counts: np.ndarray, starts: np.ndarray, out: np.ndarray, coming: np.ndarray
    ) -> None:
        """So many rows from each start go to each rank, and so many come from each in turn."""
        width = rows.shape[1]
        self.comm.Alltoallv([rows, (counts * width, starts * width)], [out, coming * width])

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
    team = Team(MPI.COMM_WORLD)
    team.abort_on_uncaught_errors()
    return team


def _sendable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"the first rank failed with {type(error).__name__}: {error}")


@functools.cache
def _install_abort_hook() -> None:
    from mpi4py import MPI

    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        report(*error)
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher drops output that it has not forwarded by the abort
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = report_and_abort
