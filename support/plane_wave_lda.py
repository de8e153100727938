"""PySCF's periodic LDA, as the oracle of the built-in one."""

from typing import Any

import numpy as np
from pyscf.pbc import dft

from qmcforce.system import System


def plane_wave_lda(system: System, kpoint: np.ndarray, cutoff: float) -> Any:
    """PySCF's LDA with point nuclei, on a mesh with this kinetic `cutoff` (hartree)."""
    cell = system.mol.copy()
    cell.ke_cutoff = cutoff
    cell.mesh = cell.cutoff_to_mesh(cell.ke_cutoff)
    return (dft.rks.RKS if system.n_up == system.n_down else dft.roks.ROKS)(cell, kpt=kpoint, xc="lda,pz")


def density_matrix(system: System, orbitals: np.ndarray) -> np.ndarray:
    up, down = (orbitals[:, :n] @ orbitals[:, :n].conj().T for n in (system.n_up, system.n_down))
    return up + down if system.n_up == system.n_down else np.array([up, down])
