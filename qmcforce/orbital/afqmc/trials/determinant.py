"""One determinant as the trial state. Its local energy is quadratic in the walker's empty block Θ."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from qmcforce.errors import RunError
from qmcforce.orbital.afqmc.tables import StringTables
from qmcforce.orbital.afqmc.trials.base import TrialAdjoint, TrialState
from qmcforce.orbital.hamiltonian.operator import (
    OrbitalHamiltonian,
    density_of,
    right_product,
    symmetric_part,
)
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity
from qmcforce.orbital.slopes.stationarity import HartreeFockConditions, OrbitalSet, stiff_inverse

# In hartree: a residual that counts as converged, and a curvature that counts as an instability.
_CONVERGED, _UNSTABLE = 1e-8, -1e-3
_LONGEST_TURN, _MOST_TURNS = 0.4, 100


class DeterminantTrial(TrialState):
    """The first orbitals of the Hamiltonian's own basis. They follow the nuclei as that basis does."""

    strings = StringTables.none()

    def __init__(self, hamiltonian: OrbitalHamiltonian, orbitals: np.ndarray | None = None) -> None:
        self.hamiltonian, self.basis = hamiltonian, np.eye(hamiltonian.size)
        self.counts = hamiltonian.counts if orbitals is None else hamiltonian.electrons
        self.orbitals = np.array([self.basis] * len(self.counts)) if orbitals is None else orbitals
        self._filled = [own[:, :n] for own, n in zip(self.orbitals, self.counts, strict=True)]
        self._empty = [own[:, n:] for own, n in zip(self.orbitals, self.counts, strict=True)]
        self._focks, self._copies = hamiltonian.focks(self._filled), 2 // len(self.counts)
        self.energy, self.density = hamiltonian.energy_of(self._filled, self._focks), density_of(self._filled)

        sides = list(zip(self._filled, self._empty, self._focks, strict=True))
        ends = np.cumsum([0, *(filled.shape[1] * empty.shape[1] for filled, empty, _ in sides)])
        self._parts = [slice(*own) for own in itertools.pairwise(ends)]
        self._linear = self._copies * np.concatenate([(o.T @ fock @ v).ravel() for o, v, fock in sides])
        blocks = [right_product(hamiltonian.applied_to(o).mT, v) for o, v, _ in sides]
        self._charges = np.hstack([own.reshape(len(own), own[0].size) for own in blocks])
        self._quadratic = self._with_exchange(self._charges.T @ self._charges)
        self.bias = np.pad(self._copies * self._charges, [(0, 0), (0, 1)])

    @property
    def name(self) -> str:  # type: ignore[override]
        return "rhf" if len(self.counts) == 1 else "rohf"

    def _with_exchange(self, coulomb: np.ndarray) -> np.ndarray:
        """From (ia|jb), the second derivatives of the local energy. The map is its own adjoint."""
        total = self._copies**2 * coulomb
        for part, n in zip(self._parts, self.counts, strict=True):
            block = coulomb[part, part]
            swapped = block.reshape((n, self.hamiltonian.size - n) * 2).swapaxes(1, 3)
            total[part, part] -= self._copies * swapped.reshape(block.shape)
        return total

    def _blocks(self, walkers: np.ndarray) -> list[np.ndarray]:
        return [walkers[:, first : first + n, n:] for first, n in zip(self.edges, self.counts, strict=False)]

    def _amplitudes(self, walkers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Θ's real and imaginary parts, one row for each walker, and their products with the matrix."""
        rows = np.hstack([own.reshape(len(own), own[0].size) for own in self._blocks(walkers)])
        parts = np.concatenate([rows.real, rows.imag], dtype=float)
        shape = (2, *rows.shape)
        return parts.reshape(shape), (parts @ self._quadratic).reshape(shape)

    def excess_energies(self, walkers: np.ndarray) -> np.ndarray:
        (real, imaginary), (by_real, by_imaginary) = self._amplitudes(walkers)
        quadratic = (np.vecdot(real, by_real) - np.vecdot(imaginary, by_imaginary)) / 2
        return real @ self._linear + quadratic + 1j * np.vecdot(imaginary, self._linear + by_real)

    def pull_back_excess(self, walkers: np.ndarray, weights: np.ndarray, adjoint: TrialAdjoint) -> np.ndarray:
        (real, imaginary), (by_real, by_imaginary) = self._amplitudes(walkers)
        by_rows = weights[:, None] * (self._linear + by_real + 1j * by_imaginary)
        by_walkers = np.zeros_like(walkers)
        for block, part in zip(self._blocks(by_walkers), self._parts, strict=True):
            block[...] = by_rows[:, part].reshape(block.shape)
        second_moment = (real.T * weights) @ real - (imaginary.T * weights) @ imaginary
        adjoint.bias[:, :-1] += self._charges @ self._with_exchange(second_moment) / self._copies
        self._pull_back_focks(self._copies * weights @ real, adjoint)
        return by_walkers

    def _pull_back_focks(self, by_linear: np.ndarray, adjoint: TrialAdjoint) -> None:
        weights = []
        for spin, (filled, empty, n) in enumerate(zip(self._filled, self._empty, self.counts, strict=True)):
            bar = by_linear[self._parts[spin]].reshape(n, empty.shape[1])
            weights.append(symmetric_part(filled @ bar @ empty.T))
            adjoint.orbitals[spin] += self._focks[spin] @ np.hstack([empty @ bar.T, filled @ bar])
        adjoint.hamiltonian.add_fock(self.hamiltonian, self._filled, weights)
        self._pull_back_fields(weights, adjoint)

    def _pull_back_fields(self, weights: Sequence[np.ndarray], adjoint: TrialAdjoint) -> None:
        """How the orbitals act through the Fock matrices. These orbitals cannot turn."""

    def prepare_response(self) -> None:
        """The last stage sees to it."""

    def sensitivity(self, adjoint: TrialAdjoint) -> Sensitivity:
        found = adjoint.hamiltonian
        for filled, empty, bar in zip(self._filled, self._empty, self._by_charges(adjoint), strict=True):
            found.vectors += symmetric_part(filled @ right_product(bar, empty.T))
        found.add_energy(self.hamiltonian, self._filled, adjoint.energy)
        return found

    def _by_charges(self, adjoint: TrialAdjoint) -> list[np.ndarray]:
        """(vectors, filled, empty) for each spin."""
        size, count = self.hamiltonian.size, len(adjoint.bias)
        pairs = zip(self._parts, self.counts, strict=True)
        return [self._copies * adjoint.bias[:, part].reshape(count, n, size - n) for part, n in pairs]


class UnrestrictedTrial(DeterminantTrial):
    """Each spin has the orbitals that minimise the energy, so they follow the Hamiltonian on their own."""

    name = "uhf"

    def _pull_back_fields(self, weights: Sequence[np.ndarray], adjoint: TrialAdjoint) -> None:
        hamiltonian = self.hamiltonian
        adjoint.density += hamiltonian.potential(hamiltonian.traces(np.sum(weights, axis=0)))
        for by_orbitals, filled, weight in zip(adjoint.orbitals, self._filled, weights, strict=True):
            inner = weight @ hamiltonian.applied_to(filled)
            by_orbitals[:, : filled.shape[1]] -= 2 * np.tensordot(
                hamiltonian.vectors, inner, ([0, 1], [0, 1])
            )

    def prepare_response(self) -> None:
        self._conditions = _conditions(self.hamiltonian, self.orbitals)
        self._inverse = stiff_inverse(self._conditions.hessian())

    def sensitivity(self, adjoint: TrialAdjoint) -> Sensitivity:
        sides = zip(adjoint.orbitals, self._filled, self._empty, self._by_charges(adjoint), strict=True)
        for by_orbitals, filled, empty, bar in sides:
            turned = np.concatenate([empty @ bar.mT, filled @ bar], axis=2)
            by_orbitals += np.tensordot(self.hamiltonian.vectors, turned, ([0, 1], [0, 1]))
            by_orbitals[:, : filled.shape[1]] += 2 * symmetric_part(adjoint.density) @ filled
        gradient = self._conditions.by_rotations(list(self.orbitals.mT @ adjoint.orbitals))
        found = super().sensitivity(adjoint)
        self._conditions.add_multipliers(found, -self._inverse @ gradient)
        return found


def _conditions(hamiltonian: OrbitalHamiltonian, orbitals: np.ndarray) -> HartreeFockConditions:
    pairs = zip(orbitals, hamiltonian.electrons, strict=True)
    return HartreeFockConditions(hamiltonian, [OrbitalSet(own, (n,)) for own, n in pairs])


def unrestricted_orbitals(hamiltonian: OrbitalHamiltonian, start: np.ndarray | None = None) -> np.ndarray:
    """(2, N, N) at a minimum of the energy. Newton's steps also go down any negative curvature."""
    orbitals = np.array([np.eye(hamiltonian.size)] * 2) if start is None else start
    conditions = _conditions(hamiltonian, orbitals)
    for _ in range(_MOST_TURNS):
        curvatures, axes = np.linalg.eigh(conditions.hessian())
        slopes = conditions.residuals @ axes
        is_flat, is_unstable = np.abs(curvatures) < -_UNSTABLE / 10, curvatures[:1] < _UNSTABLE
        # Nothing holds a direction that symmetry leaves free, so it need not converge as far.
        if np.all(np.abs(slopes) < _CONVERGED * np.where(is_flat, 1e4, 1)) and not is_unstable.any():
            return orbitals
        step = -slopes / np.maximum(np.abs(curvatures), -_UNSTABLE / 10)
        step[is_flat & (np.abs(slopes) < 1e4 * _CONVERGED)] = 0
        step[:1] -= np.copysign(_LONGEST_TURN, slopes[:1]) * is_unstable
        angles = axes @ step * min(1, _LONGEST_TURN / np.linalg.norm(step))
        for length in 0.5 ** np.arange(12):
            turned = orbitals @ np.array([expm(own) for own in conditions.generators(length * angles)])
            if (there := _conditions(hamiltonian, turned)).energy < conditions.energy + 1e-11:
                break
        orbitals, conditions = turned, there
    raise RunError("The unrestricted trial state did not converge: try trial='rohf', or an active_space")
