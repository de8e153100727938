"""What the walk asks of a trial state."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmcforce.orbital.afqmc.tables import StringTables
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity


@dataclass(eq=False)
class TrialAdjoint:
    """A sum's derivatives by the attributes of a `TrialState` that have the same names."""

    hamiltonian: Sensitivity
    orbitals: np.ndarray
    focks: np.ndarray  # of a determinant, in each spin's own orbitals
    bias: np.ndarray
    density: np.ndarray
    coefficients: np.ndarray
    energy: float = 0.0


class TrialState(abc.ABC):
    """Walkers are (walkers, electrons, N), each spin in its own `orbitals`, and have a first block of 1."""

    name: str
    hamiltonian: OrbitalHamiltonian  # in the basis in which the potentials are applied
    basis: np.ndarray  # (N, N) that basis, in the one that the trial was made from
    orbitals: np.ndarray  # (spins, N, N) in that basis. One spin stands for both.
    counts: tuple[int, ...]  # the electrons of each of those spins
    energy: float
    density: np.ndarray  # (N, N) of both spins
    # (vectors, features) gives ⟨L⟩ less its value in the trial. The rows of a `NoiseControl` may follow.
    bias: np.ndarray
    control_limit = 0.0  # see `NoiseControl`
    strings: StringTables

    @property
    def edges(self) -> np.ndarray:
        return np.cumsum([0, *self.counts])

    def fresh_walkers(self, count: int) -> np.ndarray:
        first = np.vstack([np.eye(n, self.hamiltonian.size, dtype=complex) for n in self.counts])
        return np.tile(first, (count, 1, 1))

    def zero_adjoint(self) -> TrialAdjoint:
        arrays = self.orbitals, self.orbitals, self.bias, self.density, self.strings.coefficients
        zeros: list[Any] = [np.zeros(own.shape) for own in arrays]
        return TrialAdjoint(Sensitivity.zero(self.hamiltonian), *zeros)

    @abc.abstractmethod
    def excess_energies(self, walkers: np.ndarray) -> np.ndarray:
        """The local energies less the trial's own."""

    @abc.abstractmethod
    def pull_back_excess(self, walkers: np.ndarray, weights: np.ndarray, adjoint: TrialAdjoint) -> np.ndarray:
        """Add the derivatives of Σ weight · Re(excess energy) to `adjoint`; return those by the walkers."""

    @abc.abstractmethod
    def prepare_response(self) -> None:
        """Needed once, before any `sensitivity`."""

    @abc.abstractmethod
    def sensitivity(self, adjoint: TrialAdjoint) -> Sensitivity:
        """By the Hamiltonian that the trial was made from, and follows. `adjoint` is overwritten."""
