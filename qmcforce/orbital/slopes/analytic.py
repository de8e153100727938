"""A molecule's gradient, from the derivatives of its integrals at fixed Cholesky pivots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from pyscf import lib, scf
from pyscf.grad import rhf as rhf_gradients
from scipy.linalg import solve_triangular

from qmcforce.meanfield.derivatives import moving_basis_slopes
from qmcforce.orbital.hamiltonian.active_space import ActiveSpace
from qmcforce.orbital.hamiltonian.integrals import ShellIntegrals
from qmcforce.orbital.hamiltonian.operator import packed, pair_orders, symmetric_part, transformed, unpacked
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity


class IntegralSlopes:
    """With (P|Q) = K Kᵀ and L = K⁻¹(P|μν): dE = Σ (K⁻ᵀB) d(P|μν) − ½ Σ (K⁻ᵀ B Lᵀ K⁻¹) d(P|Q)."""

    def __init__(self, space: ActiveSpace, report: Callable[[float], None]) -> None:
        self._space, mol = space, space.system.mol
        self._first, self._second = (own[space.pivots] for own in np.tril_indices(mol.nao))
        self._homes = np.repeat(np.eye(mol.natm), space.system.functions_by_atom, axis=0)
        self._inverse = solve_triangular(space.factor, np.eye(len(space.factor)), lower=True)
        self._orders = pair_orders(mol.nao)
        self._duals = packed(space.whole.vectors) * self._orders
        with lib.with_omp_threads(1):
            of_atom = rhf_gradients.Gradients(scf.hf.RHF(mol)).hcore_generator(mol)
            self._one_body = np.array([of_atom(atom) for atom in range(mol.natm)])
            self._overlap = moving_basis_slopes(mol, mol.intor("int1e_ipovlp"))
            self._nuclei = rhf_gradients.grad_nuc(mol)
            self._by_function, self._by_pivot = self._repulsion_slopes(report)

    def gradient(self, relaxed: Sensitivity) -> np.ndarray:
        """(3N,) from a sensitivity by the whole Hamiltonian that no rotation of the orbitals changes."""
        whole, back = self._space.whole, self._space.field.orbitals.T
        weighted = transformed(symmetric_part(relaxed.by_orbitals(whole)), back)
        gradient = relaxed.constant * self._nuclei - np.tensordot(self._overlap, weighted) / 2
        gradient += np.tensordot(self._one_body, transformed(relaxed.one_body, back))

        products, pivots = packed(relaxed.vectors) @ self._duals.T, self._space.pivots
        weights = self._inverse.T @ packed(transformed(relaxed.vectors, back))
        weights[:, pivots] -= transformed(symmetric_part(products), self._inverse) / (
            2 * self._orders[pivots]
        )

        # A function moves with its nucleus, against the gradient by the electron's place.
        by_function = -2 * np.moveaxis(np.vecdot(self._by_function, unpacked(weights)), 0, -1)
        by_first = -np.vecdot(self._by_pivot, weights * self._orders).T
        # Moving all four functions changes nothing.
        by_second = -by_first - by_function.sum(axis=1)
        gradient += self._homes.T @ by_function.sum(axis=0)
        gradient += self._homes[self._first].T @ by_first + self._homes[self._second].T @ by_second
        return gradient.ravel()

    def _repulsion_slopes(self, report: Callable[[float], None]) -> tuple[np.ndarray, np.ndarray]:
        """(∇μ ν|P), and (∇P|μν) with the gradient on the pivot's first function."""
        mol, count = self._space.system.mol, len(self._first)
        integrals, members = ShellIntegrals(mol, "int2e_ip1"), defaultdict(list)
        for pivot, functions in enumerate(zip(self._first, self._second, strict=True)):
            members[tuple(integrals.shell_of[list(functions)])].append(pivot)
        by_function, by_pivot = (
            np.empty((3, count, mol.nao, mol.nao)),
            np.empty((3, count, len(self._orders))),
        )
        for done, ((k, l), own) in enumerate(members.items()):
            report(done / len(members))
            p, q = self._first[own] - integrals.starts[k], self._second[own] - integrals.starts[l]
            by_function[:, own] = np.moveaxis(integrals.block([None, None, k, l])[..., p, q], -1, 1)
            by_pivot[:, own] = integrals.block([k, l, None, None], "s2kl")[:, p, q]
        return by_function, by_pivot
