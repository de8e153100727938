"""CASSCF in an orbital Hamiltonian: PySCF finds it, and this module differentiates it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyscf import fci, gto, lib, mcscf, scf
from scipy.linalg import block_diag, expm

from qmcforce.errors import RunError
from qmcforce.meanfield.pyscf_model import UNLIMITED_MEGABYTES
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian, packed, symmetric_part, transformed
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity

_DIFFERENCE = 1e-4


class CasShape(NamedTuple):
    inactive: int
    orbitals: int
    electrons: tuple[int, int]

    @classmethod
    def of(cls, active_space: tuple[int, int], electrons: tuple[int, int]) -> CasShape:
        inactive = (sum(electrons) - active_space[0]) // 2
        return cls(inactive, active_space[1], (electrons[0] - inactive, electrons[1] - inactive))

    @property
    def reach(self) -> int:
        return self.inactive + self.orbitals

    @property
    def active(self) -> slice:
        return slice(self.inactive, self.reach)


class CasState(NamedTuple):
    orbitals: np.ndarray  # (N, N)
    coefficients: np.ndarray  # (up strings, down strings), normalised


def solve_casscf(hamiltonian: OrbitalHamiltonian, shape: CasShape, start: np.ndarray | None) -> CasState:
    """The lowest state whose total spin is its projection, in its natural orbitals."""
    size, spin = hamiltonian.size, hamiltonian.electrons[0] - hamiltonian.electrons[1]
    mol = gto.M(verbose=0, max_memory=UNLIMITED_MEGABYTES)
    mol.nelectron, mol.spin, mol.nao, mol.incore_anyway = sum(hamiltonian.electrons), spin, size, True
    field = scf.hf.RHF(mol).density_fit()
    field.with_df._cderi = np.ascontiguousarray(packed(hamiltonian.vectors))
    field.get_hcore, field.get_ovlp = lambda *_: hamiltonian.one_body, lambda *_: np.eye(size)
    solver = mcscf.DFCASSCF(field, shape.orbitals, shape.electrons).fix_spin_(ss=spin / 2 * (spin / 2 + 1))
    solver.conv_tol, solver.conv_tol_grad, solver.max_cycle_macro = 1e-10, 2e-5, 200
    solver.canonicalization, solver.chkfile, solver.fcisolver.conv_tol = False, None, 1e-12
    with lib.with_omp_threads(1):
        solver.kernel(_perturbative_orbitals(hamiltonian) if start is None else start)
    if not solver.converged:
        raise RunError("The CASSCF trial state did not converge: choose another active_space")
    natural = np.linalg.eigh(-fci.direct_spin1.make_rdm1(solver.ci, shape.orbitals, shape.electrons))[1]
    orbitals = solver.mo_coeff @ block_diag(np.eye(shape.inactive), natural, np.eye(size - shape.reach))
    return CasState(orbitals, np.array(fci.addons.transform_ci(solver.ci, shape.electrons, natural)))


def _perturbative_orbitals(hamiltonian: OrbitalHamiltonian) -> np.ndarray:
    """MP2's natural orbitals, fullest first. Hartree-Fock's lowest empty ones are too diffuse."""
    n_up, n_down = hamiltonian.electrons
    levels = np.diagonal(hamiltonian.focks(hamiltonian.lowest()).mean(axis=0))
    charges, gaps = (
        hamiltonian.vectors[:, :n_up, n_up:],
        np.maximum(levels[n_up:] - levels[:n_up, None], 0.05),
    )
    amplitudes = np.tensordot(charges, charges, (0, 0)) / np.add.outer(gaps, gaps)
    holes = np.tensordot(amplitudes[:n_down], amplitudes[:n_down], ([1, 2, 3], [1, 2, 3]))
    particles = np.tensordot(amplitudes, amplitudes, ([0, 2, 3], [0, 2, 3]))
    return block_diag(np.linalg.eigh(holes)[1], np.eye(n_up - n_down), np.linalg.eigh(-particles)[1])


class CasConditions:
    """The energy's gradient by rotations and coefficients, for a Hamiltonian in the state's orbitals."""

    def __init__(self, hamiltonian: OrbitalHamiltonian, shape: CasShape, coefficients: np.ndarray) -> None:
        self._hamiltonian, self._shape, self._coefficients = hamiltonian, shape, coefficients
        groups = np.searchsorted([shape.inactive, shape.reach], np.arange(hamiltonian.size), side="right")
        self._rotations = np.nonzero(groups[:, None] > groups)
        self.size = len(self._rotations[0]) + coefficients.size

    def moved(self, step: np.ndarray) -> CasState:
        angles, change = np.split(step, [len(self._rotations[0])])
        lower = np.zeros(self._hamiltonian.one_body.shape)
        lower[self._rotations] = angles
        coefficients = self._coefficients + change.reshape(self._coefficients.shape)
        return CasState(expm(lower - lower.T), coefficients / np.linalg.norm(coefficients))

    def densities(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of one and of two electrons, over the inactive and the active orbitals."""
        shape = self._shape
        with lib.with_omp_threads(1):
            one, two = fci.direct_spin1.make_rdm12(coefficients, shape.orbitals, shape.electrons)
        active = np.pad(one, (shape.inactive, 0))
        closed = np.diag(2.0 * (np.arange(shape.reach) < shape.inactive))
        products = np.multiply.outer(closed, closed + active) + np.multiply.outer(active, closed)
        return closed + active, np.pad(two, (shape.inactive, 0)) + products - products.swapaxes(1, 3) / 2

    def in_one_row(self, by_orbitals: np.ndarray, by_coefficients: np.ndarray) -> np.ndarray:
        own = self._coefficients
        across = by_coefficients - own * np.vdot(own, by_coefficients)
        return np.concatenate([(by_orbitals - by_orbitals.T)[self._rotations], across.ravel()])

    def gradient(self, step: np.ndarray) -> np.ndarray:
        (orbitals, coefficients), shape, hamiltonian = self.moved(step), self._shape, self._hamiltonian
        one, two = self.densities(coefficients)
        reached = orbitals[:, : shape.reach]
        half = hamiltonian.applied_to(reached)
        vectors = reached.T @ half
        by_reached = hamiltonian.one_body @ reached @ one
        by_reached += np.tensordot(half, symmetric_part(np.tensordot(vectors, two)), ([0, 2], [0, 1]))
        by_orbitals = np.pad(2 * orbitals.T @ by_reached, [(0, 0), (0, hamiltonian.size - shape.reach)])

        small = OrbitalHamiltonian(
            0.0, transformed(hamiltonian.one_body, reached), vectors, hamiltonian.electrons
        )
        small, space = small.without_core(shape.inactive), (shape.orbitals, shape.electrons)
        integrals = np.tensordot(small.vectors, small.vectors, (0, 0))
        with lib.with_omp_threads(1):
            operator = fci.direct_spin1.absorb_h1e(small.one_body, integrals, *space, 0.5)
            image = np.asarray(fci.direct_spin1.contract_2e(operator, coefficients, *space))
        return self.in_one_row(by_orbitals, 2 * (image - coefficients * np.vdot(coefficients, image)))

    def hessian(self) -> np.ndarray:
        columns = np.empty((self.size, self.size))
        for index in range(self.size):
            step = _DIFFERENCE * np.eye(1, self.size, index)[0]
            columns[index] = (self.gradient(step) - self.gradient(-step)) / (2 * _DIFFERENCE)
        return symmetric_part(columns)

    def sensitivity(self, step: np.ndarray) -> Sensitivity:
        """Of the energy of the state that is `moved` so."""
        orbitals, coefficients = self.moved(step)
        reached = orbitals[:, : self._shape.reach]
        small = self._hamiltonian.rotated(reached)
        return Sensitivity.of_densities(small, *self.densities(coefficients)).before_rotation(reached)

    def add_multipliers(self, sensitivity: Sensitivity, multipliers: np.ndarray) -> None:
        """Add the derivatives of multipliers · gradient by the Hamiltonian."""
        if length := float(np.linalg.norm(multipliers)):
            for sign in (1, -1):
                there = self.sensitivity(sign * _DIFFERENCE / length * multipliers)
                sensitivity.add(there, sign * length / (2 * _DIFFERENCE))
