"""The Hamiltonian's own slopes by central differences, where PySCF has no derivatives of its integrals.

That is in cells, and for Kohn-Sham orbitals. Nothing that is sampled is differenced.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from ase.stress import voigt_6_to_full_3x3_stress
from scipy.linalg import block_diag, polar

from qmcforce.errors import QMCWarning, RunError
from qmcforce.orbital.hamiltonian.active_space import ActiveSpace
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian, packed, pair_orders
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity
from qmcforce.runtime.parallel import Team
from qmcforce.system import System

_STEP = 2e-3  # in bohr, and as a strain
# The cosine of the largest angle by which such a step may turn the filled orbitals.
_LEAST_OVERLAP = 0.99


class DifferencedSlopes:
    def __init__(self, space: ActiveSpace, team: Team, report: Callable[[float], None]) -> None:
        self._space, self._report, system = space, report, space.system
        # The last atom's slopes follow from the others', since a translation changes nothing.
        self._n_moves = system.positions.size - 3
        self._count = self._n_moves + 6 * system.periodic
        self._orders = pair_orders(space.hamiltonian.size)
        self._width = 1 + (1 + len(space.hamiltonian.vectors)) * len(self._orders)
        rows = team.share_out([partial(self._slopes_along, index) for index in range(self._count)])
        self._table = np.reshape(rows, (self._count, self._width))

    def gradient(self, active: Sensitivity) -> np.ndarray:
        """(3N,), or (3N + 6,) with the strain, from a sensitivity by the Hamiltonian without its core."""
        weights = (packed(own) * self._orders for own in (active.one_body, active.vectors))
        moves, strain = np.split(self._table @ _row(active.constant, *weights), [self._n_moves])
        return np.concatenate([moves, -moves.reshape(-1, 3).sum(axis=0), strain])

    def _slopes_along(self, index: int, team: Team) -> np.ndarray:
        self._report(index / self._count)
        ahead, behind = (self._aligned(self._displaced(index, sign * _STEP)) for sign in (1, -1))
        return (ahead - behind) / (2 * _STEP)

    def _displaced(self, index: int, step: float) -> ActiveSpace:
        space, change = self._space, step * (np.arange(self._n_moves + 6) == index)
        system, moves = space.system, np.append(change[: self._n_moves], np.zeros(3)).reshape(-1, 3)
        deformation = np.eye(3) + voigt_6_to_full_3x3_stress(change[self._n_moves :])
        cell = None if system.cell is None else system.cell @ deformation
        moved = System.from_identity(system.identity(), (system.positions + moves) @ deformation, cell)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QMCWarning)  # the geometry itself has given them
            return ActiveSpace.build(moved, space.recipe, space.field, pivots=space.pivots)

    def _aligned(self, moved: ActiveSpace) -> np.ndarray:
        """Its Hamiltonian, with the orbitals of each occupation and the vectors turned to match ours."""
        own, overlap = self._space.hamiltonian, moved.frame.T @ self._space.frame
        edges = sorted({0, *own.electrons, own.size})
        blocks = [overlap[start:stop, start:stop] for start, stop in itertools.pairwise(edges)]
        filled = blocks[:-1] if own.electrons[0] < own.size else blocks
        if min(np.linalg.svdvals(block).min() for block in filled) < _LEAST_OVERLAP:
            raise RunError(
                "The mean field jumps at the slightest move, as a partly filled shell does, so there are no "
                "forces. Use a twist or a spin that closes the shell, or set compute_forces=False"
            )
        turned: OrbitalHamiltonian = moved.hamiltonian.rotated(block_diag(*(polar(b)[0] for b in blocks)))
        vectors = packed(turned.vectors)
        mixing = polar((packed(own.vectors) * self._orders) @ vectors.T)[0]
        return _row(turned.constant, packed(turned.one_body), mixing @ vectors)


def _row(constant: float, one_body: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.concatenate([[constant], one_body, vectors.ravel()])
