"""The orbitals' part of a cell's forces and stress, at one twist."""

from __future__ import annotations

import numpy as np

from qmcforce.errors import InputError
from qmcforce.meanfield import MeanField
from qmcforce.meanfield.models import has_shared_mesh, mesh_memory
from qmcforce.meanfield.response.base import MeanFieldResponse
from qmcforce.meanfield.response.cell_equations import CellEquations, solved_cell
from qmcforce.meanfield.response.equations import NoResponse
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team
from qmcforce.system import System
from qmcforce.system.twists import spin_kpoints
from qmcforce.wavefunctions.forms.frames import LEAST_GAP

# In hartree. Two orbitals turn into each other at a rate of 1/gap, and so would the noise grow. Below this
# gap the rate goes as the gap instead, which is continuous, bounded, and zero for a degenerate shell.
SMALL_GAP = 0.01


class CellResponse(MeanFieldResponse):
    """For the built-in mean field. Complex rotations count as pairs of real ones.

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
        functional: str = "lda",
    ) -> None:
        super().__init__(system, field, threads)
        self._kpoint, self._keeps_equations = kpoint, keeps_equations
        self._functional = functional.lower()
        self._team = team or Team()
        self.is_collective = self._team.size > 1 and has_shared_mesh(system, functional)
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
        sources, size = rotations.sources, len(self._field.levels) // len(equations.n_filled)
        values, weights = -self._rates * gradients.view(orbitals.dtype), []
        for spin, (n_filled, kpoint) in enumerate(
            zip(equations.n_filled, spin_kpoints(self._system, self._kpoint), strict=False)
        ):
            own, chosen = np.zeros((len(gradients), size, n_filled), orbitals.dtype), sources // size == spin
            own[:, rotations.targets[chosen] % size, sources[chosen] % size] = values[:, chosen]
            weights.append(own if kpoint.any() else np.ascontiguousarray(own.real))
        self.right_hand_sides += len(gradients)
        return equations.slopes(weights, n_exact)

    def _equations(self) -> CellEquations:
        try:
            resources.require_memory(
                response_memory(self._system, self._kpoint), "it", "the cell is too large for it"
            )
            return CellEquations(
                solved_cell(self._system, self._functional, self._field, self._kpoint, self._team)
            )
        except InputError as error:
            raise NoResponse(str(error)) from None


def response_memory(system: System, kpoint: np.ndarray) -> float:
    """In bytes.

    It has the filled orbitals and many fields beside the mesh's tables, and some sixty matrices.
    """
    matrices = 60 * (1 + system.is_unrestricted) * system.mol.nao**2
    return 1.5 * mesh_memory(system, kpoint) + (16 if kpoint.any() else 8) * matrices
