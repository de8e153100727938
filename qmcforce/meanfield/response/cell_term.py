"""The orbitals' part of a cell's forces and stress, at one twist."""

from __future__ import annotations

import numpy as np

from qmcforce.errors import InputError
from qmcforce.meanfield import MeanField
from qmcforce.meanfield.driver import has_shared_mesh
from qmcforce.meanfield.response.base import MeanFieldResponse
from qmcforce.meanfield.response.cell_equations import CellEquations
from qmcforce.meanfield.response.equations import NoResponse
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team
from qmcforce.system import System
from qmcforce.wavefunctions.forms.frames import LEAST_GAP

# In hartree. Two orbitals turn into each other at a rate of 1/gap, and so would the noise grow. Below this
# gap the rate goes as the gap instead, which is continuous, bounded, and zero for a degenerate shell.
SMALL_GAP = 0.01


class CellResponse(MeanFieldResponse):
    """For the periodic LDA. Complex rotations count as pairs of real ones.

    With `of_predictor`, it is that of optimised orbitals as they are carried, whose gaps have a floor.
    """

    def __init__(
        self,
        system: System,
        field: MeanField,
        kpoint: np.ndarray,
        threads: int,
        of_predictor: bool = False,
        keeps_equations: bool = True,
        team: Team | None = None,
    ) -> None:
        super().__init__(system, field, threads)
        self._kpoint, self._keeps_equations = kpoint, keeps_equations
        self._team = team or Team()
        self.is_collective = self._team.size > 1 and has_shared_mesh(system, "lda")
        self._kept: CellEquations | None = None
        gaps = field.levels[self.rotations.targets] - field.levels[self.rotations.sources]
        self._rates = (
            1 / np.maximum(gaps, LEAST_GAP) if of_predictor else gaps / np.maximum(gaps, SMALL_GAP) ** 2
        )
        self.omissions = ("small-gap",) if (gaps < SMALL_GAP).any() and not of_predictor else ()

    def _pulled_back(self, gradients: np.ndarray, n_exact: int) -> np.ndarray:
        """κ_ai = −(H′_ai − ε_i S′_ai)/(ε_a − ε_i)."""
        equations, rotations, orbitals = self._kept or self._equations(), self.rotations, self._field.orbitals
        self._kept = equations if self._keeps_equations else None
        weights = np.zeros((len(gradients), orbitals.shape[1], equations.n_filled), orbitals.dtype)
        weights[:, rotations.targets, rotations.sources] = -self._rates * gradients.view(orbitals.dtype)
        self.right_hand_sides += len(gradients)
        return equations.slopes(weights, n_exact)

    def _equations(self) -> CellEquations:
        """They hold the basis on a mesh of about 0.4 bohr nearly twice, and some thirty matrices."""
        size, n_ao = self._field.orbitals.itemsize, len(self._field.orbitals)
        try:
            needed = size * n_ao * (30 * self._system.volume + 60 * n_ao)
            resources.require_memory(needed, "it", "the cell is too large for it")
            return CellEquations(self._system, self._field, self._kpoint, self._team)
        except InputError as error:
            raise NoResponse(str(error)) from None
