"""What the responses of molecules and of cells share."""

from __future__ import annotations

import abc

import numpy as np
from pyscf import lib

from qmcforce.meanfield import MeanField
from qmcforce.meanfield.response.equations import NoResponse
from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team
from qmcforce.system import System


class RootedResponse(abc.ABC):
    """A `Pullback` of gradients by `rotations`. The root does the work, and not before it is needed."""

    def __init__(self, system: System, field: MeanField, team: Team, threads: int) -> None:
        self._system, self._field, self._team, self._threads = system, field, team, threads
        self.rotations = Rotations(len(field.levels), system.n_up, system.n_down)
        self.omissions: tuple[str, ...] = ()
        self.right_hand_sides = 0  # solved for so far
        self.failure = ""

    def slopes(self, gradients: np.ndarray, n_exact: int | None = None) -> np.ndarray | None:
        def solve() -> tuple[np.ndarray, int]:
            rows = np.ascontiguousarray(gradients)
            return self._pulled_back(rows, len(rows) if n_exact is None else n_exact), self.right_hand_sides

        if self.failure:
            return None
        try:
            # As for the mean field, PySCF repeats exactly only on one thread.
            with resources.library_threads(self._threads), lib.with_omp_threads(1):
                found, self.right_hand_sides = self._team.on_root(solve)
        except NoResponse as error:
            self.failure = str(error)
            return None
        return found

    def is_cheap(self, n_gradients: int) -> bool:
        return False

    @abc.abstractmethod
    def _pulled_back(self, gradients: np.ndarray, n_exact: int) -> np.ndarray:
        """`slopes`, which may raise `NoResponse`."""
