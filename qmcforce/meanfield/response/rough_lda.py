"""A molecule's LDA with all of the electrons' interaction on a coarse grid, as a cheap model of its response.

The density is fitted by Gaussians, whose potentials are tabulated. So no integral has more than two centres,
and the response costs less than the mean field itself. It is right to a few percent.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from pyscf import df, dft, gto

from qmcforce.meanfield import quadrature
from qmcforce.meanfield.derivatives import Induction, moving_basis_slopes
from qmcforce.meanfield.molecular_lda import core_hamiltonian, pseudopotential_slopes
from qmcforce.meanfield.pyscf_model import fitting_basis
from qmcforce.runtime.resources import require_memory

_RADII, _DIRECTIONS = 24, 86


class RoughLda:
    """What `Equations` needs of a model. The field is each spin's potential on the grid."""

    def __init__(self, mol: Any) -> None:
        self._mol = mol
        grid = dft.gen_grid.Grids(mol)
        # Tight core functions need more radii.
        grid.atom_grid = {
            mol.atom_symbol(atom): (
                _RADII + (0 if mol.atom_nelec_core(atom) else 2 * int(charge)),
                _DIRECTIONS,
            )
            for atom, charge in enumerate(mol.atom_charges())
        }
        grid.build(sort_grids=False)
        fitting = df.make_auxmol(mol, fitting_basis(mol))
        require_memory(8 * grid.size * (5 * mol.nao + fitting.nao), "it", "the molecule is too large for it")
        self._weights = grid.weights
        self._values, *self._gradients = mol.eval_gto(
            f"GTOval_{'cart' if mol.cart else 'sph'}_deriv1", grid.coords
        )
        charges = gto.fakemol_for_charges(grid.coords)
        charges.cart = mol.cart
        potentials = gto.intor_cross("int2c2e", fitting, charges)
        # 1/|r − r′| is about the product of these with themselves.
        sizes, directions = scipy.linalg.eigh(fitting.intor("int2c2e"))
        kept = sizes > 1e-10 * sizes[-1]
        self._coulomb = (directions[:, kept] / np.sqrt(sizes[kept])).T @ potentials

    def field(self, orbitals: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, float]:
        """It has no energy."""
        densities = quadrature.spin_densities(self._values, orbitals, occupations)
        return self._hartree(densities) + quadrature.exchange_correlation(densities)[1], np.nan

    def fock(self, field: np.ndarray) -> np.ndarray:
        matrices = [quadrature.potential_matrix(self._values, self._weights * row) for row in field]
        return core_hamiltonian(self._mol) + np.array(matrices)

    def induction(self, orbitals: np.ndarray, occupations: np.ndarray) -> Induction:
        at_points = self._values @ orbitals

        def induce(changes: np.ndarray) -> np.ndarray:
            densities = [2 * occupations @ (self._values @ change * at_points).T for change in changes]
            return self._induced(np.array(densities), at_points, occupations)

        return induce

    def fock_slopes(self, orbitals: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        """(3N, spins, n_ao, n) those of the Hamiltonians at a fixed density matrix, times the orbitals."""
        mol, at_points = self._mol, self._values @ orbitals
        weighted = self._weights * self.field(orbitals, occupations)[0]
        of_core = mol.intor("int1e_ipkin") + mol.intor("int1e_ipnuc")
        by_spin = [
            moving_basis_slopes(
                mol, of_core + [own.T @ (row[:, None] * self._values) for own in self._gradients]
            )
            for row in weighted
        ]
        slopes = np.stack(by_spin, axis=2) @ orbitals
        densities = []
        for atom, (first, last) in enumerate(mol.aoslice_by_atom()[:, 2:]):
            with mol.with_rinv_at_nucleus(atom):
                pulled = -mol.atom_charge(atom) * mol.intor("int1e_iprinv")
            slopes[atom] += ((pulled + pulled.mT) @ orbitals)[:, None]
            moved = (own[:, first:last] @ orbitals[first:last] for own in self._gradients)
            densities += [-2 * occupations @ (own * at_points).T for own in moved]
        slopes = np.concatenate(slopes) + (pseudopotential_slopes(mol) @ orbitals)[:, None]
        return slopes + self._induced(np.array(densities), at_points, occupations)

    def _hartree(self, densities: np.ndarray) -> np.ndarray:
        """(..., points) from each spin's density (..., spins, points)."""
        return (2 * self._weights * densities.mean(axis=-2)) @ self._coulomb.T @ self._coulomb

    def _induced(self, changes: np.ndarray, at_points: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        """(k, spins, n_ao, n) the potentials of changes of density (k, spins, points), times the orbitals."""
        kernel = quadrature.exchange_correlation_kernel(occupations @ (at_points**2).T)
        potentials = self._weights * (
            self._hartree(changes)[:, None] + (kernel * changes[:, None]).sum(axis=2)
        )
        return np.array([self._values.T @ (own[..., None] * at_points) for own in potentials])
