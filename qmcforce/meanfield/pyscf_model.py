"""Hartree-Fock and density-functional Hamiltonians from PySCF, for molecules and cells."""

from typing import Any

import numpy as np
from pyscf import df, dft, gto, scf

from qmcforce.errors import InputError
from qmcforce.meanfield.derivatives import Induction, density_changes, pyscf_fock_slopes, pyscf_state
from qmcforce.meanfield.quadrature import PERDEW_ZUNGER
from qmcforce.system.basis_sets import load_basis

# PySCF sizes its blocks, and so orders its sums, by the memory that happens to be free. With no limit
# it uses its own largest block every time.
UNLIMITED_MEGABYTES = 10**7
_MOST_FUNCTIONS_IN_CORE = 150
MOST_FUNCTIONS_UNFITTED = 60


class PyscfModel:
    """See `scf.Model`. The field is the matrix of the electrons' mean potential."""

    def __init__(self, mol: Any, functional: str, kpoint: np.ndarray | None, spins: int) -> None:
        self._mol, self._spins = mol.copy(), spins
        self._mol.max_memory = UNLIMITED_MEGABYTES
        xc = None if functional == "hf" else _checked_functional(functional)
        if kpoint is None:
            self._method = _molecular_method(self._mol, xc, spins)
        else:
            self._method = periodic_method(self._mol, xc, spins, kpoint)
        self.overlap = np.asarray(self._method.get_ovlp())
        self._core = np.asarray(self._method.get_hcore())
        self._nuclear_repulsion = float(self._method.energy_nuc())

    def first_field(self) -> np.ndarray:
        half = atomic_density(self._mol, self.overlap)
        return self._potential(np.array([half] * self._spins, dtype=self.overlap.dtype))[0]

    def field(self, orbitals: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, float]:
        return self._potential((orbitals * occupations[:, None, :]) @ orbitals.conj().T)

    def fock(self, field: np.ndarray) -> np.ndarray:
        return self._core + field

    def screen(self, change: np.ndarray) -> np.ndarray:
        return 0.5 * change

    def induction(self, orbitals: np.ndarray, occupations: np.ndarray) -> Induction:
        """For molecules, as is `fock_slopes`. The arguments are those of `field`."""
        if hasattr(self._method, "with_df"):
            self._method.with_df.build()  # else every call computes the integrals again
        respond = self._method.gen_response(*pyscf_state(orbitals, occupations), hermi=1)

        def induce(changes: np.ndarray) -> np.ndarray:
            densities = density_changes(changes, orbitals, occupations)
            potentials = respond(2 * densities[0] if self._spins == 1 else densities)
            return np.reshape(potentials, densities.shape).swapaxes(0, 1) @ orbitals

        return induce

    def fock_slopes(self, orbitals: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        return pyscf_fock_slopes(self._method, orbitals, occupations)

    def _potential(self, densities: np.ndarray) -> tuple[np.ndarray, float]:
        density = 2 * densities[0] if self._spins == 1 else densities
        potential = self._method.get_veff(self._mol, density)
        energy = self._method.energy_elec(density, self._core, potential)[0]
        return np.asarray(potential).reshape(densities.shape), float(energy.real) + self._nuclear_repulsion


def atomic_density(mol: Any, overlap: np.ndarray) -> np.ndarray:
    """The density matrix of superposed atoms, scaled to hold half the electrons."""
    density = np.asarray(scf.hf.init_guess_by_minao(mol))
    return density * mol.nelectron / (2 * np.vdot(density, overlap).real)


def fitting_basis(mol: Any) -> Any:
    """Functions to expand the density in: Weigend's for light elements, else generated from the basis."""
    return "weigend" if max(map(gto.charge, mol.elements)) <= 18 else df.aug_etb(mol)


def _checked_functional(functional: str) -> str:
    xc = PERDEW_ZUNGER if functional == "lda" else functional
    try:
        dft.libxc.parse_xc(xc)
    except (KeyError, ValueError, IndexError, RuntimeError) as error:
        raise InputError(
            f"Unknown mean field '{functional}': use 'hf', 'lda' or a PySCF functional such as 'pbe'"
        ) from error
    return xc


def _molecular_method(mol: Any, xc: str | None, spins: int) -> Any:
    # Open shells take their two potentials from the unrestricted classes; `scf.Problem` restricts them.
    if xc is None:
        method = (scf.hf.RHF if spins == 1 else scf.uhf.UHF)(mol)
    else:
        method = (dft.rks.RKS if spins == 1 else dft.uks.UKS)(mol, xc=xc)
        method.grids.level = 2 if xc == PERDEW_ZUNGER else 3
        if mol.nao > MOST_FUNCTIONS_UNFITTED and not dft.libxc.is_hybrid_xc(xc):
            return method.density_fit(auxbasis=fitting_basis(mol))
    if mol.nao <= _MOST_FUNCTIONS_IN_CORE:
        mol.incore_anyway = True
    else:
        mol.max_memory = method.max_memory = 0
    return method


def periodic_method(cell: Any, xc: str | None, spins: int, kpoint: np.ndarray) -> Any:
    from pyscf.pbc import dft as periodic_dft
    from pyscf.pbc import scf as periodic_scf

    # PySCF's fallback, generated from an s-only basis, misses the exchange energy by millihartrees.
    generated = df.aug_etb(cell)
    auxbasis = {
        element: load_basis("cc-pvtz-jkfit", element) or load_basis("def2-universal-jkfit", element) or shells
        for element, shells in generated.items()
    }
    if xc is None:
        kind = periodic_scf.hf.RHF if spins == 1 else periodic_scf.uhf.UHF
        return kind(cell, kpt=kpoint, exxdiv="ewald").density_fit(auxbasis=auxbasis)
    kind = periodic_dft.rks.RKS if spins == 1 else periodic_dft.uks.UKS
    method = kind(cell, kpt=kpoint, xc=xc).density_fit(auxbasis=auxbasis)
    method.grids.level = 2 if xc == PERDEW_ZUNGER else 3
    return method
