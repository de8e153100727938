"""Turn gradients g of the energy by the orbital rotations into its slopes by the nuclei, g·κ = −g A⁻¹ b.

Solving A z = g gives all 3N slopes of one gradient: that is the z-vector. Solving A κ = −b for the 3N
coordinates gives a table that serves any number of gradients.
"""

from __future__ import annotations

import functools

import numpy as np
from pyscf import lib

from qmcforce.meanfield import MeanField
from qmcforce.meanfield.response.equations import Equations, NoResponse
from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.meanfield.response.subspace import Subspace
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team
from qmcforce.system import System

# In hartree. Symmetry can make a rotation free, as in OH, and then a grid leaves it less stiff than this.
_FLATNESS = 2e-3
# In hartree per bohr. No move of the nuclei drives such a rotation, so a larger b along it is a singularity.
_LARGEST_FLAT_DRIVE = 1e-3


class OrbitalResponse:
    """A `Pullback`. Nothing is computed until it is needed, and then by the first rank."""

    omissions: tuple[str, ...] = ()

    def __init__(self, system: System, functional: str, field: MeanField, team: Team, threads: int) -> None:
        self._system, self._functional, self._field = system, functional, field
        self._team, self._threads = team, threads
        self.rotations = Rotations(field.orbitals.shape[1], system.n_up, system.n_down)
        self.n_coordinates = system.positions.size
        self.right_hand_sides = 0  # solved for so far
        self.failure = ""  # why there is no response, once that is known
        self._table: np.ndarray | None = None

    def is_cheap(self, n_blocks: int) -> bool:
        """Whether as many z-vectors, with those before them, would cost as much as the table."""
        return self.right_hand_sides + n_blocks >= self.n_coordinates

    def slopes(self, block_gradients: np.ndarray) -> np.ndarray | None:
        team = self._team
        if self._table is None and not self.failure:
            counts = team.gather(len(block_gradients))
            if self.is_cheap(sum(counts)):
                self._table = self._solve_on_root(None)
            elif (rows := self._solve_on_root(np.vstack(team.gather(block_gradients)))) is not None:
                return np.split(rows, np.cumsum(counts))[team.rank]
        return None if self._table is None else block_gradients @ self._table.T

    def _solve_on_root(self, gradients: np.ndarray | None) -> np.ndarray | None:
        """The slopes of these gradients, or without any the table."""
        self.right_hand_sides += self.n_coordinates if gradients is None else len(gradients)
        try:
            # As for the mean field, PySCF repeats exactly only on one thread.
            with resources.library_threads(self._threads), lib.with_omp_threads(1):
                return self._team.on_root(lambda: self._solve(gradients))
        except NoResponse as error:
            self.failure = str(error)
            return None

    def _solve(self, gradients: np.ndarray | None) -> np.ndarray:
        subspace, drives = self._problem
        try:
            solutions = subspace.solve(-drives if gradients is None else -gradients)
        except np.linalg.LinAlgError as error:
            raise NoResponse(f"its equations could not be solved ({error})") from error
        if np.abs(subspace.flat @ drives.T).max(initial=0) > _LARGEST_FLAT_DRIVE:
            raise NoResponse("it is singular, as where two mean-field states cross or branch")
        return solutions if gradients is None else solutions @ drives.T

    @functools.cached_property
    def _problem(self) -> tuple[Subspace, np.ndarray]:
        equations = Equations(self._system, self._functional, self._field, self.rotations)
        return Subspace(equations.times, equations.gaps(), _FLATNESS), equations.perturbations()
