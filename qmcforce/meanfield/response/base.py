"""What the responses of molecules and of cells share."""

from __future__ import annotations

import abc

import numpy as np
from pyscf import lib

from qmcforce.meanfield import MeanField
from qmcforce.meanfield.response.equations import NoResponse
from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.runtime import resources
from qmcforce.system import System


class MeanFieldResponse(abc.ABC):
    """A `Pullback` of gradients by `rotations`. Nothing is computed until it is needed."""

    is_collective = False

    def __init__(self, system: System, field: MeanField, threads: int) -> None:
        self._system, self._field, self._threads = system, field, threads
        self.rotations = Rotations(len(field.levels), system.n_up, system.n_down, field.is_unrestricted)
        self.omissions: tuple[str, ...] = ()
        self.right_hand_sides = 0
        self.failure = ""

    def slopes(self, gradients: np.ndarray, n_exact: int | None = None) -> np.ndarray | None:
        if self.failure:
            return None
        rows = np.ascontiguousarray(gradients)
        try:
            # As for the mean field, PySCF repeats exactly only on one thread.
            with resources.library_threads(self._threads), lib.with_omp_threads(1):
                return self._pulled_back(rows, len(rows) if n_exact is None else n_exact)
        except NoResponse as error:
            self.failure = str(error)
            return None

    def is_cheap(self, n_gradients: int) -> bool:
        return False

    @abc.abstractmethod
    def _pulled_back(self, gradients: np.ndarray, n_exact: int) -> np.ndarray:
        """`slopes`, which may raise `NoResponse`."""
