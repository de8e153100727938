"""Keeping the ranks of an ASE script together: one world for ASE, and the same atoms on all."""

from __future__ import annotations

import atexit
import functools
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import ase.parallel
import numpy as np
from ase import Atoms
from ase.calculators.calculator import compare_atoms

from qmcforce.errors import InputError, QMCWarning
from qmcforce.runtime.parallel import Team

# Unlike processors round differently. In Å.
_ROUNDING = 1e-6
_ASE_BROADCAST, _END = "in a broadcast by ASE", "at the end of the script"


def share_world_with_ase(team: Team) -> None:
    """If the team is the whole launch, make ASE draw random numbers and write files on the first rank.

    ASE settles its `world` at first use. Unless mpi4py was imported by then, each rank believes itself alone.
    """
    if not _is_whole_launch(team):
        return
    team.abort_on_uncaught_errors()
    _leader()
    world = ase.parallel.world
    # A world that the user or another program has chosen is left as it is.
    if isinstance(world, ase.parallel.MPI) and (
        world.comm is None
        or type(world.comm) is ase.parallel.DummyMPI
        or (type(world.comm) is ase.parallel.MPI4PY and _is_whole_launch(Team(world.comm.comm)))
    ):
        world.comm = _AnnouncingWorld()


def meet(team: Team, where: str) -> None:
    """Before a step that needs all ranks: raise an error, where otherwise they would wait for ever."""
    if _is_whole_launch(team):
        _leader().follow(where)


def agreed_atoms(team: Team, images: Sequence[Atoms]) -> list[Atoms]:
    """Copies of the first rank's images. Other ranks' atoms are moved there; other elements are refused."""
    meet(team, "in a calculation")
    first = team.broadcast([image.copy() for image in images])
    if team.size == 1:
        return first
    by_rank = team.gather(_differences(first, images))
    for rank, changes in enumerate(by_rank):
        if changes - {"positions", "cell"}:
            raise InputError(
                f"MPI ranks 0 and {rank} share a calculator but differ in their atoms' "
                f"{', '.join(sorted(changes))}. For a structure on each rank, use QMC(comm=MPI.COMM_SELF)"
            )
    if any(by_rank):
        warnings.warn(
            "The MPI ranks had moved their atoms differently, so all now have those of rank 0. Seed your "
            "random moves, or for a structure on each rank use QMC(comm=MPI.COMM_SELF)",
            QMCWarning,
            stacklevel=2,
        )
    for own, theirs in zip(images, first, strict=True):
        if any(by_rank):
            own.positions, own.cell = theirs.positions, theirs.cell
        # Momenta that were drawn before ASE knew of the other ranks would part them in the next step.
        if own.has("momenta") and theirs.has("momenta"):
            own.arrays["momenta"][:] = theirs.arrays["momenta"]
    return first


def _differences(first: Sequence[Atoms], own: Sequence[Atoms]) -> set[str]:
    if len(first) != len(own):
        return {"numbers"}
    return {
        change
        for theirs, image in zip(first, own, strict=True)
        for change in compare_atoms(theirs, image, _ROUNDING)
        if change != "cell" or image.pbc.any()
    }


def _is_whole_launch(team: Team) -> bool:
    if team.size == 1:
        return False
    from mpi4py import MPI

    return team.comm.Compare(MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT)


class _Leader:
    """The first rank announces each step that needs all ranks, and the others check that they are there too.

    Whether to calculate cannot be decided together, since ASE reads stored results on the first rank alone.
    """

    def __init__(self) -> None:
        from mpi4py import MPI

        # Its own communicator, so that no announcement can pair up with a collective of the script.
        self._comm = MPI.COMM_WORLD.Dup()
        self._lost = False
        atexit.register(self._leave)

    def follow(self, where: str, layout: Any = None, data: Any = None) -> Any:
        """The first rank's `data`."""
        while True:
            first, its_layout, its_data = self._comm.bcast((where, layout, data))
            if (first, its_layout) == (where, layout):
                return its_data
            # A broadcast that only the first rank made, as in `if rank == 0: write(...)`, is passed over.
            if first != _ASE_BROADCAST:
                self._lost = True
                raise InputError(
                    f"The MPI ranks are out of step: rank {self._comm.rank} is {where} while rank 0 is "
                    f"{first}. All must move the atoms alike, and calculate, save and read together"
                )

    def _leave(self) -> None:
        from mpi4py import MPI

        if MPI.Is_finalized():
            return
        try:
            if self._lost:
                raise InputError("The MPI ranks are out of step, so all are stopped")
            self.follow(_END)
        except InputError:
            sys.excepthook(*sys.exc_info())  # which ends all ranks


_leader = functools.cache(_Leader)


class _AnnouncingWorld(ase.parallel.MPI4PY):
    """ASE's view of all ranks, whose collectives fail clearly if the first rank is elsewhere."""

    def broadcast(self, a: Any, root: int) -> Any:
        if root != 0:
            _leader().follow("receiving from another rank for ASE")
            return super().broadcast(a, root)
        value = _leader().follow(_ASE_BROADCAST, (np.shape(a), np.asarray(a).dtype.str), a)
        if np.isscalar(a):
            return value
        if self.rank != 0:
            a[...] = value
        return None

    def sum(self, a: Any, root: int = -1) -> Any:
        _leader().follow("in a sum by ASE")
        return super().sum(a, root)

    def sum_scalar(self, a: Any, root: int = -1) -> Any:
        _leader().follow("in a sum by ASE")
        return super().sum_scalar(a, root)

    def barrier(self) -> None:
        _leader().follow("at a barrier of ASE")
        super().barrier()
