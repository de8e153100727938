"""The charge and spin densities, as means over the voxels of a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase.data import atomic_numbers
from ase.units import Bohr

from qmcforce.realspace.survey.quantity import Quantity, Samples
from qmcforce.structure.images import open_directions
from qmcforce.system import System

_MARGIN = 2.5 / Bohr


class Density(Quantity):
    """The grid fills the cell, and a box round the atoms where that is open.

    Its points are the centres of the voxels.
    """

    def __init__(self, system: System, spacing: float) -> None:
        self._system, nuclei, cell = system, system.positions, system.cell
        cell = np.zeros((3, 3)) if cell is None else cell
        across, self._repeats = open_directions(cell), cell.any(axis=1)
        heights = nuclei @ across.T
        lengths = np.where(self._repeats, np.linalg.norm(cell, axis=1), np.ptp(heights, axis=0) + 2 * _MARGIN)
        counts = np.maximum(np.ceil(lengths / spacing - 1e-9), 1)
        self._shape, self.size = tuple(map(int, counts)), 2 * int(counts.prod())
        self._steps = spacing * across + cell / counts[:, None]
        self._origin = (heights.min(axis=0) + heights.max(axis=0) - spacing * (counts - 1)) / 2 @ across

    def sums(self, samples: Samples) -> np.ndarray:
        voxels = np.rint((samples.positions - self._origin) @ np.linalg.inv(self._steps)).astype(int)
        inside = (self._repeats | ((voxels >= 0) & (voxels < self._shape))).all(axis=-1)
        slots = np.ravel_multi_index(tuple(np.moveaxis(voxels, -1, 0)), self._shape, mode="wrap")
        slots[:, samples.n_up :] += self.size // 2
        return np.bincount(slots.ravel(), (samples.weights[:, None] * inside).ravel(), self.size)

    def results(self, values: np.ndarray) -> dict[str, Any]:
        up, down = values.reshape(2, *self._shape) / abs(np.linalg.det(self._steps * Bohr))
        results = {"charge_density": up + down, "spin_density": up - down}
        if not self._repeats.all():
            results["electrons_outside_grid"] = self._system.n_electrons - values.sum()
        return results

    def constants(self) -> dict[str, Any]:
        return {
            "grid_origin": self._origin * Bohr,
            "grid_steps": self._steps * Bohr,
            "numbers": np.array([atomic_numbers[symbol] for symbol in self._system.symbols]),
            "positions": self._system.positions * Bohr,
        }
