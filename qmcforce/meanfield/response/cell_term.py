"""The orbitals' part of a cell's forces and stress, at one twist."""

from __future__ import annotations

import numpy as np
from pyscf import lib

from qmcforce.errors import InputError
from qmcforce.meanfield import MeanField
from qmcforce.meanfield.response.cell_equations import CellEquations
from qmcforce.meanfield.response.equations import NoResponse
from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team
from qmcforce.system import System

# In hartree. Two orbitals turn into each other at a rate of 1/gap, and so would the noise grow. Below this
# gap the rate goes as the gap instead, which is continuous, bounded, and zero for a degenerate shell.
SMALL_GAP = 0.01


class CellResponse:
    """A `Pullback` for the periodic LDA. Complex rotations count as pairs of real ones."""

    def __init__(
        self, system: System, field: MeanField, kpoint: np.ndarray, team: Team, threads: int
    ) -> None:
        self._system, self._field, self._kpoint, self._team, self._threads = (
            system,
            field,
            kpoint,
            team,
            threads,
        )
        self.rotations = Rotations(len(field.levels), system.n_up, system.n_down)
        self._gaps = field.levels[self.rotations.targets] - field.levels[self.rotations.sources]
        self.right_hand_sides = 0
        self.failure = ""
        self._table: np.ndarray | None = None

    @property
    def omissions(self) -> tuple[str, ...]:
        return ("small-gap",) if (self._gaps < SMALL_GAP).any() else ()

    def is_cheap(self, n_blocks: int) -> bool:
        return True

    def slopes(self, block_gradients: np.ndarray) -> np.ndarray | None:
        if self._table is None and not self.failure:
            try:
                with resources.library_threads(self._threads), lib.with_omp_threads(1):
                    self._table = self._team.on_root(self._rates)
                self.right_hand_sides = len(self._table)
            except NoResponse as error:
                self.failure = str(error)
        return None if self._table is None else block_gradients @ self._table.T

    def _rates(self) -> np.ndarray:
        """(3N + 6, rotations) κ_ai = −(H′_ai − ε_i S′_ai)/(ε_a − ε_i)."""
        self._check_memory()
        couplings = self.rotations.select(CellEquations(self._system, self._field, self._kpoint).couplings())
        rates = np.ascontiguousarray(-couplings * (self._gaps / np.maximum(self._gaps, SMALL_GAP) ** 2))
        return rates.view(float)

    def _check_memory(self) -> None:
        """The matrices of all rows a few times over, and their functions on a mesh of about 0.3 bohr."""
        system, orbitals = self._system, self._field.orbitals
        per_row = 6 * orbitals.itemsize * orbitals.shape[1] * system.n_up + 2000 * system.volume
        try:
            resources.require_memory(
                (system.positions.size + 6) * per_row, "it", "the cell is too large for it"
            )
        except InputError as error:
            raise NoResponse(str(error)) from None
