"""The AFQMC walk again, slowly and in the whole Fock space of a small Hamiltonian."""

import math

import numpy as np
from pyscf import fci
from pyscf.fci import cistring
from scipy.linalg import expm


def minors(orbitals):
    """The amplitudes of all strings in the determinant of these columns."""
    size, n = orbitals.shape
    return np.array([np.linalg.det(orbitals[rows]) for rows in cistring.gen_occslst(range(size), n)])


class TwinWalk:
    def __init__(self, trial, step):
        self.trial, self.step, self.hamiltonian = trial, step, trial.hamiltonian
        size, electrons = self.hamiltonian.size, self.hamiltonian.electrons
        if trial.strings.reach:
            inactive = trial._shape.inactive
            places = [
                cistring.strs2addr(size, n, (np.asarray(own) << inactive) + 2**inactive - 1)
                for n in electrons
                for own in [cistring.make_strings(range(trial._shape.orbitals), n - inactive)]
            ]
            self.bra = np.zeros([math.comb(size, n) for n in electrons])
            self.bra[np.ix_(*places)] = trial.strings.coefficients
        else:
            self.bra = self.vector(self.columns(trial.fresh_walkers(1)[0])).real
        vectors, space = self.hamiltonian.vectors, (size, electrons)
        operator = fci.direct_spin1.absorb_h1e(
            self.hamiltonian.one_body, np.tensordot(vectors, vectors, (0, 0)), *space, 0.5
        )
        self.bra_h = (
            fci.direct_spin1.contract_2e(operator, self.bra, *space) + self.hamiltonian.constant * self.bra
        )
        self.bra_l = np.array([fci.direct_spin1.contract_1e(own, self.bra, *space) for own in vectors])
        self.energy, self.shifts = np.vdot(self.bra, self.bra_h), np.tensordot(self.bra_l, self.bra)
        one_body = (
            self.hamiltonian.one_body
            - (vectors @ vectors).sum(axis=0) / 2
            + np.tensordot(self.shifts, vectors, 1)
        )
        self.half = expm(-step * one_body / 2)

    def columns(self, walker):
        n_up, n_down = self.hamiltonian.electrons
        return [
            self.trial.orbitals[0] @ walker[:n_up].T,
            self.trial.orbitals[-1] @ walker[len(walker) - n_down :].T,
        ]

    def vector(self, columns):
        return np.outer(*map(minors, columns))

    def local_energy(self, columns):
        ket = self.vector(columns)
        return np.sum(self.bra_h * ket) / np.sum(self.bra * ket)

    def advance(self, columns, noise, bias_cap=1.0):
        """The new columns, the ratio of overlaps times exp(τ E_trial), and I: Sukurma et al., Eqs. 14–18."""
        ket, root = self.vector(columns), np.sqrt(self.step)
        bias = -1j * root * (np.tensordot(self.bra_l, ket) / np.sum(self.bra * ket) - self.shifts)
        bias *= np.minimum(1, bias_cap / np.maximum(np.abs(bias), 1e-300))
        potential = 1j * root * np.tensordot(noise - bias, self.hamiltonian.vectors, 1)
        series = sum(np.linalg.matrix_power(potential, k) / math.factorial(k) for k in range(7))
        moved = [self.half @ series @ self.half @ own for own in columns]
        constant = self.hamiltonian.constant - self.shifts @ self.shifts / 2 - self.energy
        scalar = np.exp(-1j * root * (noise - bias) @ self.shifts - self.step * constant)
        ratio = scalar * np.sum(self.bra * self.vector(moved)) / np.sum(self.bra * ket)
        return moved, ratio, np.exp(noise @ bias - bias @ bias / 2)
