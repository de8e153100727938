"""What a molecule's Hamiltonians share in order to be differentiated, by the orbitals and by the nuclei."""

from collections.abc import Callable
from typing import Any

import numpy as np

# Takes changes dC (k, n_ao, n) of the occupied orbitals C, and gives dF C (k, spins, n_ao, n).
Induction = Callable[[np.ndarray], np.ndarray]


def density_changes(changes: np.ndarray, orbitals: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    """(spins, k, n_ao, n_ao), for changes of the orbitals as in `Induction`."""
    half = (changes * occupations[:, None, None, :]) @ orbitals.T
    return half + half.mT


def pyscf_state(orbitals: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """PySCF's `mo_coeff` and `mo_occ`: restricted for one row of occupations, unrestricted for two."""
    if len(occupations) == 1:
        return orbitals, 2 * occupations[0]
    return np.array([orbitals, orbitals]), occupations


def pyscf_fock_slopes(method: Any, orbitals: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    """(3N, spins, n_ao, n): those of the Hamiltonians at a fixed density matrix, times the orbitals."""
    by_atom = method.Hessian().make_h1(*pyscf_state(orbitals, occupations))
    return np.reshape(by_atom, (len(occupations), -1, len(orbitals), len(orbitals))).swapaxes(0, 1) @ orbitals


def moving_basis_slopes(mol: Any, with_gradient: np.ndarray) -> np.ndarray:
    """(N, 3, n_ao, n_ao) for an operator that stays put, from its matrices ⟨∇χ|operator|χ⟩."""
    slopes = np.zeros((mol.natm, *with_gradient.shape))
    for atom, (first, last) in enumerate(mol.aoslice_by_atom()[:, 2:]):
        slopes[atom, :, first:last] = -with_gradient[:, first:last]
    return slopes + slopes.mT
