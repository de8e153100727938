"""Turn gradients g of the energy by the orbital rotations into its slopes by the nuclei, g·κ = −g A⁻¹ b.

Solving A z = g gives all 3N slopes of one gradient: that is the z-vector. Solving A κ = −b for the 3N
coordinates gives a table that serves any number of gradients.
"""

from __future__ import annotations

import functools

import numpy as np

from qmcforce.errors import InputError
from qmcforce.meanfield import MeanField
from qmcforce.meanfield.models import molecular_model
from qmcforce.meanfield.response.base import MeanFieldResponse
from qmcforce.meanfield.response.equations import Equations, NoResponse
from qmcforce.meanfield.response.rough_lda import RoughLda
from qmcforce.meanfield.response.subspace import Subspace
from qmcforce.system import System

# In hartree. Symmetry can make a rotation free, as in OH, and then a grid leaves it less stiff than this.
_FLATNESS = 2e-3
# In hartree per bohr. No move of the nuclei drives such a rotation, so a larger b along it is a singularity.
_LARGEST_FLAT_DRIVE = 1e-3
# In hartree. A model leaves out softer rotations, which it gets wrong, and which would only add noise.
_MODEL_FLATNESS, _MODEL_TOLERANCE = 0.05, 0.01


class OrbitalResponse(MeanFieldResponse):
    """For a molecule."""

    def __init__(self, system: System, functional: str, field: MeanField, threads: int) -> None:
        super().__init__(system, field, threads)
        self._functional, self.n_coordinates = functional, system.positions.size
        self._table: np.ndarray | None = None

    def is_cheap(self, n_gradients: int) -> bool:
        """Whether as many z-vectors, with those before them, would cost as much as the table."""
        return self.right_hand_sides + n_gradients >= self.n_coordinates

    def _pulled_back(self, gradients: np.ndarray, n_exact: int) -> np.ndarray:
        if not self.is_cheap(len(gradients)):
            return self._solve(gradients)
        if self._table is None:
            self._table = self._solve(None)
        return gradients @ self._table.T

    def _solve(self, gradients: np.ndarray | None) -> np.ndarray:
        """The slopes of these gradients, or without any the table."""
        self.right_hand_sides += self.n_coordinates if gradients is None else len(gradients)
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
        model = molecular_model(self._system.mol, self._functional.lower(), len(self.rotations.filled))
        equations = Equations(self._system, model, self._field, self.rotations)
        if not equations.is_solved:
            raise NoResponse(f"these orbitals do not solve the '{self._functional}' mean field")
        return Subspace(equations.times, equations.gaps(), _FLATNESS), equations.perturbations()


class ModelResponse(MeanFieldResponse):
    """For a molecule's optimised orbitals. Their gradient has a mean of zero, so any rates leave no bias."""

    def is_cheap(self, n_gradients: int) -> bool:
        return True

    def _pulled_back(self, gradients: np.ndarray, n_exact: int) -> np.ndarray:
        return gradients @ self._table.T

    @functools.cached_property
    def _table(self) -> np.ndarray:
        self.right_hand_sides += self._system.positions.size
        try:
            equations = Equations(self._system, RoughLda(self._system.mol), self._field, self.rotations)
            subspace = Subspace(equations.times, equations.gaps(), _MODEL_FLATNESS, _MODEL_TOLERANCE)
            return subspace.solve(-equations.perturbations())
        except (InputError, np.linalg.LinAlgError) as error:
            raise NoResponse(str(error)) from error
