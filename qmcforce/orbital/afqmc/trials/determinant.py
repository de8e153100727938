"""One determinant as the trial state. Its local energy is quadratic in the walker's empty block Θ."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from qmcforce.errors import RunError
from qmcforce.orbital.afqmc.tables import StringTables
from qmcforce.orbital.afqmc.trials.base import TrialAdjoint, TrialState
from qmcforce.orbital.afqmc.trials.control import AmplitudeLayout, NoiseControl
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
        self.name = "uhf" if orbitals is not None else "rhf" if len(self.counts) == 1 else "rohf"
        self.orbitals = np.array([self.basis] * len(self.counts)) if orbitals is None else orbitals
        self._filled = [own[:, :n] for own, n in zip(self.orbitals, self.counts, strict=True)]
        self._empty = [own[:, n:] for own, n in zip(self.orbitals, self.counts, strict=True)]
        self._focks = hamiltonian.focks(self._filled)
        self.energy, self.density = hamiltonian.energy_of(self._filled, self._focks), density_of(self._filled)

        layout = self._layout = AmplitudeLayout(self.counts, hamiltonian.size)
        focks = self.orbitals.mT @ self._focks @ self.orbitals
        blocks = [fock[None, :n, n:] for fock, n in zip(focks, self.counts, strict=True)]
        self._linear = layout.copies * layout.joined(blocks)[0]
        pairs = zip(self._filled, self._empty, strict=True)
        self._charges = layout.joined([hamiltonian.applied_to(filled).mT @ empty for filled, empty in pairs])
        self._quadratic = layout.with_exchange(self._charges.T @ self._charges)
        self._control = NoiseControl(layout, self._charges, focks)
        self.control_limit = self._control.limit
        self.bias = np.pad(np.vstack([layout.copies * self._charges, self._control.rows]), [(0, 0), (0, 1)])

    def _blocks(self, walkers: np.ndarray) -> list[np.ndarray]:
        return [walkers[:, first : first + n, n:] for first, n in zip(self.edges, self.counts, strict=False)]

    def _amplitudes(self, walkers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Θ's real and imaginary parts, one row for each walker, and their products with the matrix."""
        rows = self._layout.joined(self._blocks(walkers))
        parts, shape = np.concatenate([rows.real, rows.imag], dtype=float), (2, *rows.shape)
        return parts.reshape(shape), (parts @ self._quadratic).reshape(shape)

    def excess_energies(self, walkers: np.ndarray) -> np.ndarray:
        (real, imaginary), (by_real, by_imaginary) = self._amplitudes(walkers)
        quadratic = (np.vecdot(real, by_real) - np.vecdot(imaginary, by_imaginary)) / 2
        return real @ self._linear + quadratic + 1j * np.vecdot(imaginary, self._linear + by_real)

    def pull_back_excess(self, walkers: np.ndarray, weights: np.ndarray, adjoint: TrialAdjoint) -> np.ndarray:
        (real, imaginary), (by_real, by_imaginary) = self._amplitudes(walkers)
        layout, by_walkers = self._layout, np.zeros_like(walkers)
        by_rows = weights[:, None] * (self._linear + by_real + 1j * by_imaginary)
        for block, bar in zip(self._blocks(by_walkers), layout.split(by_rows), strict=True):
            block[...] = bar
        real, imaginary = (own * np.sqrt(weights)[:, None] for own in (real, imaginary))
        by_coulomb = layout.with_exchange(real.T @ real - imaginary.T @ imaginary)
        adjoint.bias[: len(self._charges), :-1] += self._charges @ by_coulomb / layout.copies
        by_linear = layout.split(layout.copies * np.sqrt(weights)[None] @ real)
        for by_fock, bar, n in zip(adjoint.focks, by_linear, self.counts, strict=True):
            by_fock[:n, n:] += bar[0]
        return by_walkers

    def prepare_response(self) -> None:
        """The last stage sees to it."""

    def sensitivity(self, adjoint: TrialAdjoint) -> Sensitivity:
        found, (by_bias, by_control) = adjoint.hamiltonian, np.split(adjoint.bias[:, :-1], 2)
        through_control = self._control.pull_back(by_control, adjoint.focks)
        by_charges = self._layout.split(self._layout.copies * by_bias + through_control)
        for filled, empty, bar in zip(self._filled, self._empty, by_charges, strict=True):
            found.add_products(filled, right_product(bar, empty.T))
        weights = symmetric_part(self.orbitals @ adjoint.focks @ self.orbitals.mT)
        self._add_response(adjoint, by_charges, weights)
        # The energy is half that in h and half that in the Fock matrices.
        halves = np.array([own @ own.T for own in self._filled]) * (adjoint.energy / len(self.counts))
        found.constant += adjoint.energy
        found.one_body += halves.sum(axis=0)
        found.add_fock(self.hamiltonian, self._filled, weights + halves)
        return found

    def _add_response(
        self, adjoint: TrialAdjoint, by_charges: Sequence[np.ndarray], weights: np.ndarray
    ) -> None:
        """Of the orbitals. `weights` are the adjoints of the Fock matrices in the common basis."""


class UnrestrictedTrial(DeterminantTrial):
    """Each spin has the orbitals that minimise the energy, so they follow the Hamiltonian on their own."""

    def prepare_response(self) -> None:
        self._conditions = _conditions(self.hamiltonian, self.orbitals)
        self._inverse = stiff_inverse(self._conditions.hessian())

    def _add_response(
        self, adjoint: TrialAdjoint, by_charges: Sequence[np.ndarray], weights: np.ndarray
    ) -> None:
        hamiltonian = self.hamiltonian
        by_density = adjoint.density + hamiltonian.potential(hamiltonian.traces(weights.sum(axis=0)))
        by_orbitals = adjoint.orbitals + 2 * self._focks @ weights @ self.orbitals
        sides = zip(by_orbitals, self._filled, self._empty, by_charges, weights, strict=True)
        for by_own, filled, empty, bar, weight in sides:
            by_filled = empty @ bar.mT - 2 * weight @ hamiltonian.applied_to(filled)
            by_own += np.tensordot(
                hamiltonian.vectors, np.concatenate([by_filled, filled @ bar], 2), ([0, 1], [0, 1])
            )
            by_own[:, : filled.shape[1]] += 2 * by_density @ filled
        gradient = self._conditions.by_rotations(list(self.orbitals.mT @ by_orbitals))
        self._conditions.add_multipliers(adjoint.hamiltonian, -self._inverse @ gradient)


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
