"""The Hartree-Fock orbitals' response, as a term of the sensitivity: the z-vector method."""

from __future__ import annotations

import numpy as np

from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian, symmetric_part
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity
from qmcforce.orbital.slopes.stationarity import HartreeFockConditions, OrbitalSet, stiff_inverse


class OrbitalRelaxation:
    """For a Hamiltonian in its canonical orbitals, and an energy that depends on which of them are core."""

    def __init__(self, whole: OrbitalHamiltonian, core: int) -> None:
        self._whole, self._core, self._valence = whole, slice(core), slice(core, whole.electrons[1])
        self._conditions = HartreeFockConditions(whole, [OrbitalSet(np.eye(whole.size), whole.counts)])
        self._inverse = stiff_inverse(self._conditions.hessian())
        levels = np.diagonal(self._conditions.focks[0].mean(axis=0))
        self._gaps = levels[self._valence, None] - levels[self._core]

    def add_to(self, sensitivity: Sensitivity) -> None:
        """After this, no rotation of the orbitals changes the energy to first order."""
        conditions, spins = self._conditions, len(self._conditions.determinant)
        if self._gaps.size:
            # The core stays apart from the other filled orbitals by keeping the mean Fock matrix diagonal.
            x, weight = sensitivity.by_orbitals(self._whole), np.zeros_like(sensitivity.one_body)
            weight[self._valence, self._core] = (x.T - x)[self._valence, self._core] / self._gaps
            sensitivity.add_fock(
                self._whole, conditions.determinant, [symmetric_part(weight) / spins] * spins
            )
        gradient = conditions.by_rotations([sensitivity.by_orbitals(self._whole)])
        conditions.add_multipliers(sensitivity, -self._inverse @ gradient)
