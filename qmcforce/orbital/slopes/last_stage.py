"""The linear map that all orbital-space methods end with. A block's sensitivity gives that block's slopes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.estimates.estimate import Columns
from qmcforce.orbital.hamiltonian.active_space import ActiveSpace
from qmcforce.orbital.hamiltonian.operator import transformed
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity, VectorGauge
from qmcforce.orbital.slopes.analytic import IntegralSlopes
from qmcforce.orbital.slopes.differenced import DifferencedSlopes
from qmcforce.orbital.slopes.relaxation import OrbitalRelaxation
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress


class BlockDerivatives(NamedTuple):
    slopes: np.ndarray  # by the nuclei, and then by a cell's strain
    dipole: np.ndarray  # a cell has none
    density: np.ndarray  # ∂E/∂h in the atomic basis, which is the relaxed density matrix of both spins


class LastStage:
    """Threads may share it."""

    def __init__(self, space: ActiveSpace, with_slopes: bool, team: Team, progress: Progress) -> None:
        progress.phase("response and derivatives of the integrals")
        self._space, system = space, space.system
        self.columns = Columns(system.positions.size, 6 * system.periodic) if with_slopes else Columns()
        self.functions = int(system.mol.nao)
        self._gauge = VectorGauge(space.hamiltonian)
        is_hartree_fock = space.recipe.functional == "hf"
        self._relaxation = OrbitalRelaxation(space.whole, space.recipe.core) if is_hartree_fock else None
        self._analytic, self._differenced = None, None
        if with_slopes and is_hartree_fock and not system.periodic:
            self._analytic = IntegralSlopes(space, progress.update)
        elif with_slopes:
            self._differenced = DifferencedSlopes(space, team, progress.update)
        self._moments = None if system.periodic else system.mol.intor_symmetric("int1e_r")
        dropped = ("dropped-basis-directions",) if space.field.dropped else ()
        # Labels for what the slopes leave out.
        self.slope_omissions = dropped if self._analytic else ()

    def derivatives(self, active: Sensitivity) -> BlockDerivatives:
        """`active` is by the Hamiltonian without its core, and is overwritten."""
        self._gauge.fix(active)
        slopes = self._differenced.gradient(active) if self._differenced else np.zeros(0)
        whole = active.before_freezing(self._space.whole) if self._space.recipe.core else active
        if self._relaxation:
            self._relaxation.add_to(whole)
        if self._analytic:
            slopes = self._analytic.gradient(whole)
        density, system = transformed(whole.one_body, self._space.field.orbitals.T), self._space.system
        if self._moments is None:
            return BlockDerivatives(slopes, np.zeros(0), density)
        of_nuclei = whole.constant * system.charges @ system.positions
        return BlockDerivatives(slopes, of_nuclei - np.tensordot(self._moments, density), density)
