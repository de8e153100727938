"""One time step's tables, made from a trial state, and the way back from their derivatives to the trial's."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from qmcforce.kernels.lanes import Precision
from qmcforce.orbital.afqmc.tables import StepTables, Transposes
from qmcforce.orbital.afqmc.trials.base import TrialAdjoint, TrialState
from qmcforce.orbital.hamiltonian.operator import packed, pair_orders, symmetric_part, transformed, unpacked

# Smaller elements are set to zero, since their products would be slow subnormal numbers.
_NEGLIGIBLE = 1e-14


@dataclass(eq=False)
class TableAdjoint:
    """A sum's derivatives by the `StepTables`, and by the offset."""

    halves: np.ndarray
    pairs: np.ndarray
    bias: np.ndarray
    coefficients: np.ndarray
    offset: float = 0.0

    @classmethod
    def zero(cls, tables: StepTables) -> TableAdjoint:
        halves, pairs, bias = map(np.zeros_like, tables[:3])
        return cls(halves, pairs, bias, np.zeros_like(tables.strings.coefficients))


class FieldPropagator:
    """exp(−τ(H − E_trial)) = exp(−τ offset) exp(−τh′/2) ⟨exp(i√τ Σ x (L − L̄))⟩ exp(−τh′/2), up to τ²."""

    def __init__(self, trial: TrialState, step: float, bias_cap: float, precision: Precision) -> None:
        self.trial, self.step, self.precision, hamiltonian = trial, step, precision, trial.hamiltonian
        self._shifts, rows = (
            hamiltonian.traces(trial.density),
            hamiltonian.vectors.reshape(-1, hamiltonian.size),
        )
        one_body = hamiltonian.one_body - rows.T @ rows / 2 + hamiltonian.potential(self._shifts)
        levels, self._axes = np.linalg.eigh(one_body)
        self._exponents = -step * levels / 2
        self._half = (self._axes * np.exp(self._exponents)) @ self._axes.T
        self.offset = hamiltonian.constant - float(self._shifts @ self._shifts) / 2 - trial.energy
        self.control_limit = step * trial.control_limit
        pairs = np.vstack([packed(hamiltonian.vectors).T, -self._shifts])
        halves, pairs, bias = (
            np.ascontiguousarray(own * (np.abs(own) > _NEGLIGIBLE))
            for own in (self._half @ trial.orbitals, np.sqrt(step) * pairs, np.sqrt(step) * trial.bias)
        )
        self.tables = precision.rounded(StepTables(halves, pairs, bias, trial.edges, bias_cap, trial.strings))

    @functools.cached_property
    def transposes(self) -> Transposes:
        return Transposes(self.tables.pairs.T.copy(), self.tables.bias.T.copy())

    def pull_back(self, by_tables: TableAdjoint, adjoint: TrialAdjoint) -> None:
        """Add to `adjoint`."""
        trial, found, root = self.trial, adjoint.hamiltonian, np.sqrt(self.step)
        hamiltonian, size = trial.hamiltonian, trial.hamiltonian.size
        adjoint.bias += root * by_tables.bias
        adjoint.coefficients += by_tables.coefficients
        adjoint.orbitals += self._half @ by_tables.halves
        adjoint.energy -= by_tables.offset
        found.constant += by_tables.offset

        by_half = transformed(symmetric_part((by_tables.halves @ trial.orbitals.mT).sum(axis=0)), self._axes)
        # The exponential's divided differences.
        slopes = np.exp(self._exponents) * exprel(self._exponents[:, None] - self._exponents)
        by_one_body = transformed(-self.step / 2 * slopes * by_half, self._axes.T)
        by_shifts = (
            hamiltonian.traces(by_one_body) - root * by_tables.pairs[-1] - by_tables.offset * self._shifts
        )
        found.one_body += by_one_body
        found.vectors += unpacked(by_tables.pairs[:-1].T * (root / pair_orders(size)))
        found.add_products(-by_one_body, hamiltonian.vectors)
        found.add_multiples([self._shifts, by_shifts], [by_one_body, trial.density])
        adjoint.density += hamiltonian.potential(by_shifts)
