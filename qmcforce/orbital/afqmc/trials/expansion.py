"""A CASSCF state as the trial, with all of its determinants."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pyscf import fci, lib

from qmcforce.errors import RunError
from qmcforce.orbital.afqmc.tables import StringTables
from qmcforce.orbital.afqmc.trials.base import TrialAdjoint, TrialState
from qmcforce.orbital.afqmc.trials.casscf import CasConditions, CasShape, CasState
from qmcforce.orbital.afqmc.trials.expansion_energy import ExpansionEnergy
from qmcforce.orbital.afqmc.trials.strings import Excitations
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian, symmetric_part
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity
from qmcforce.orbital.slopes.stationarity import stiff_inverse

# Walkers start as the first determinant, so the trial must hold some of it.
_LEAST_FIRST_COEFFICIENT = 0.05
# In hartree. A nearly full or nearly empty active orbital turns far more easily than any in Hartree-Fock.
_FLATNESS = 1e-5
_NUMBERS_AT_ONCE = 2**18


class ExpansionTrial(TrialState):
    name = "casscf"

    def __init__(self, hamiltonian: OrbitalHamiltonian, shape: CasShape, state: CasState) -> None:
        if abs(state.coefficients[0, 0]) < _LEAST_FIRST_COEFFICIENT:
            raise RunError(
                "The CASSCF state has next to none of the determinant of its fullest orbitals, from which "
                "walkers start: choose another active_space or spin, or trial='uhf'"
            )
        self.basis, self.hamiltonian, self._shape = state.orbitals, hamiltonian.rotated(state.orbitals), shape
        self.counts, size = hamiltonian.counts, hamiltonian.size
        self.orbitals = np.array([np.eye(size)] * len(self.counts))
        self._excitations = up, down = [
            Excitations(shape.inactive, shape.orbitals, n) for n in shape.electrons
        ]
        self.strings = StringTables(
            np.ascontiguousarray(state.coefficients),
            np.concatenate([up.links, down.links]).copy(order="C"),
            np.concatenate([up.signs, down.signs]),
            np.concatenate([up.shares, down.shares]),
            np.cumsum([0, len(up.signs), len(down.signs)]),
            shape.reach,
        )
        self._conditions = CasConditions(self.hamiltonian, shape, self.strings.coefficients)
        self._own = own = self._conditions.sensitivity(np.zeros(self._conditions.size))
        self.density, vectors = own.one_body, self.hamiltonian.vectors
        one_body, two_body = (
            np.vdot(own.one_body, self.hamiltonian.one_body),
            np.vdot(own.vectors, vectors) / 2,
        )
        self.energy = hamiltonian.constant + float(one_body + two_body)
        self._operators = np.concatenate([self.hamiltonian.one_body[None], vectors])[:, : shape.reach].copy()
        rows = self._operators[1:].reshape(len(vectors), -1)
        self.bias = np.column_stack([rows, -self.hamiltonian.traces(self.density)])

    def _in_batches(self, walkers: np.ndarray) -> Iterator[tuple[slice, ExpansionEnergy]]:
        n_up, n_down = self.hamiltonian.electrons
        each = self._operators[..., 0].size * n_up + self._shape.orbitals**2 * len(self.strings.coefficients)
        length = max(_NUMBERS_AT_ONCE // each, 1)
        for start in range(0, len(walkers), length):
            batch = walkers[own := slice(start, start + length)].astype(complex)
            spins = batch[:, :n_up], batch[:, batch.shape[1] - n_down :]
            yield own, ExpansionEnergy(self._operators, self.strings.coefficients, self._excitations, spins)

    def excess_energies(self, walkers: np.ndarray) -> np.ndarray:
        energies = np.concatenate([batch.energies for _, batch in self._in_batches(walkers)])
        return energies + (self.hamiltonian.constant - self.energy)

    def pull_back_excess(self, walkers: np.ndarray, weights: np.ndarray, adjoint: TrialAdjoint) -> np.ndarray:
        by_walkers, by_operators = np.zeros_like(walkers), np.zeros_like(self._operators)
        for own, batch in self._in_batches(walkers):
            up, down = batch.pull_back(weights[own], by_operators, adjoint.coefficients)
            by_walkers[own, : up.shape[1]] += up
            by_walkers[own, walkers.shape[1] - down.shape[1] :] += down
        squares = self._as_squares(by_operators)
        adjoint.hamiltonian.add(Sensitivity(weights.sum(), squares[0], squares[1:]))
        adjoint.energy -= weights.sum()
        return by_walkers

    def _as_squares(self, first_rows: np.ndarray) -> np.ndarray:
        rest = self.hamiltonian.size - self._shape.reach
        return symmetric_part(np.pad(first_rows, [(0, 0), (0, rest), (0, 0)]))

    def prepare_response(self) -> None:
        self._inverse = stiff_inverse(self._conditions.hessian(), _FLATNESS)

    def sensitivity(self, adjoint: TrialAdjoint) -> Sensitivity:
        found, shape, by_shifts = adjoint.hamiltonian, self._shape, -adjoint.bias[:, -1]
        found.vectors += self._as_squares(adjoint.bias[:, :-1].reshape(self._operators[1:].shape))
        found.vectors += np.multiply.outer(by_shifts, self.density)
        by_density = symmetric_part(adjoint.density + self.hamiltonian.potential(by_shifts))
        with lib.with_omp_threads(1):
            through_density = fci.direct_spin1.contract_1e(
                by_density[shape.active, shape.active].copy(),
                self.strings.coefficients,
                shape.orbitals,
                shape.electrons,
            )
        by_coefficients = adjoint.coefficients + 2 * np.asarray(through_density)
        gradient = self._conditions.in_one_row(found.by_orbitals(self.hamiltonian), by_coefficients)
        self._conditions.add_multipliers(found, -self._inverse @ gradient)
        found.add(self._own, adjoint.energy)
        return found.before_rotation(self.basis)
