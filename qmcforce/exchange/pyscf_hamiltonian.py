"""Only a PySCF object's nuclei, basis and pseudopotentials are imported. Refuse one that has more."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto, scf

from qmcforce.errors import InputError
from qmcforce.system.tables import Potential

_ROUNDING = 1e-7  # hartree
# A solvent acts through the density, and so does not show in the one-electron matrix.
_NAMED_TERMS = {
    "with_solvent": "a solvent",
    "with_x2c": "relativistic terms (X2C)",
    "mm_mol": "point charges",
}
_PLAIN_CELL_MODULES = ("pyscf.pbc.scf.", "pyscf.mcscf.")


def check_hamiltonian(method: Any, field: Any, potentials: Sequence[Potential]) -> None:
    """`field` is the mean field behind `method`, or `method` itself."""
    if term := _further_term(method, field, potentials):
        raise InputError(f"its Hamiltonian has {term}, which qmcforce would leave out; solve it without that")


def _further_term(method: Any, field: Any, potentials: Sequence[Potential]) -> str | None:
    mol = method.mol
    for name, term in _NAMED_TERMS.items():
        if any(getattr(own, name, None) is not None for own in (method, field)):
            return term
    if mol.omega:
        return "a screened Coulomb interaction (omega)"
    if (mol._atm[:, gto.NUC_MOD_OF] == gto.NUC_GAUSS).any():
        return "nuclei of finite size"
    cores = [potential.core_electrons for potential in potentials]
    if not np.array_equal(mol.atom_charges() + cores, list(map(gto.charge, mol.elements))):
        return "altered nuclear charges"
    if miss := max(_matrix_difference(own, field) for own in (method, field)):
        return f"a field or another one-electron term, of up to {miss:.2g} Ha"
    if not hasattr(mol, "lattice_vectors") and abs(method.energy_nuc() - gto.energy_nuc(mol)) > _ROUNDING:
        return "a further term in the energy of the nuclei"
    return None


def _matrix_difference(method: Any, field: Any) -> float:
    """From the matrix of the nuclei and the pseudopotentials; zero if that is rounding."""
    mol = method.mol
    if not hasattr(mol, "lattice_vectors"):
        expected = scf.hf.get_hcore(mol)
    elif getattr(method.get_hcore, "__module__", "").startswith(_PLAIN_CELL_MODULES):
        return 0.0  # a cell's matrix is slow to compute
    else:
        from pyscf.pbc.scf.khf import KRHF

        plain = KRHF(mol, np.reshape(getattr(field.kpts, "kpts", field.kpts), (-1, 3)))
        plain.with_df = field.with_df  # so that the errors of its mesh cancel
        expected = np.asarray(plain.get_hcore())
    miss = float(np.abs(np.reshape(method.get_hcore(), (-1, mol.nao, mol.nao)) - expected).max())
    return miss if miss > _ROUNDING else 0.0
