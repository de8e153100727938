"""The distribution of distances between electrons, averaged over directions and over the pair's place."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from ase.units import Bohr

from qmcforce.realspace.model import Model
from qmcforce.realspace.survey.quantity import Quantity, Samples
from qmcforce.structure.images import wrapped
from qmcforce.wavefunctions.lattice import inscribed_radius

_BEYOND_MOLECULE = 5.0 / Bohr


class ElectronPairs(Quantity):
    """Results have three rows: all pairs, those of equal spin, and those of opposite spin."""

    def __init__(self, model: Model, bin_width: float) -> None:
        self._system = model.system
        system, extent = model.system, np.linalg.norm(np.ptp(model.system.positions, axis=0))
        reach = inscribed_radius(model.lattice) if system.periodic else extent + _BEYOND_MOLECULE
        self._bins = math.ceil(reach / bin_width)
        self._width, self.size = reach / self._bins, 2 * self._bins

    def sums(self, samples: Samples) -> np.ndarray:
        first, second = np.triu_indices(samples.positions.shape[1], 1)
        opposite = (first < samples.n_up) & (second >= samples.n_up)
        d = wrapped(samples.positions[:, first] - samples.positions[:, second], self._system.lattice)
        bins = (np.linalg.norm(d, axis=-1) / self._width).astype(int)
        weights = np.broadcast_to(samples.weights[:, None], bins.shape)
        within = bins < self._bins
        return np.bincount((bins + opposite * self._bins)[within], weights[within], self.size)

    def results(self, values: np.ndarray) -> dict[str, Any]:
        equal, opposite = values.reshape(2, -1) / np.diff(4 * np.pi / 3 * self._edges() ** 3)
        densities, system = np.array([equal + opposite, equal, opposite]), self._system
        results = {"pair_density": densities / Bohr**3}
        if system.dimensions == 3:
            up, down = system.n_up, system.n_down
            pairs = np.array([(up + down) ** 2 / 2, (up**2 + down**2) / 2, max(up * down, 1)])
            results["pair_correlation"] = densities * system.volume / pairs[:, None]
        return results

    def constants(self) -> dict[str, Any]:
        return {"pair_bin_edges": self._edges() * Bohr}

    def _edges(self) -> np.ndarray:
        return self._width * np.arange(self._bins + 1)
