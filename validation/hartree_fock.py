"""The exact oracle: a bare Hartree-Fock determinant must give PySCF's energy, forces and stress within 4σ."""

import sys
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from pyscf.pbc import gto, scf

from support.references import misses, molecular_values, triclinic_h4, triclinic_h4_values
from support.single_point import BARE_HARTREE_FOCK, evaluate
from validation.common import run_checks

CCECP = {"basis": "ccecp-cc-pvdz", "ecp": "ccecp"}
WATER = Atoms("OH2", [[0.0, 0.0, 0.12], [0.02, 0.8, -0.47], [0.0, -0.73, -0.44]])


def diatomic(symbols: str, length: float) -> Atoms:
    return Atoms(symbols, [[0, 0, 0], length * np.array([0.48, 0.6, 0.64])])


def compare(results: dict[str, Any], expected: dict[str, Any]) -> bool:
    found = misses(results, expected)
    errors = {name: np.sqrt(np.mean(np.square(results[f"{name}_error"]))) for name in expected}
    parts = [f"{name} ± {errors[name]:.2g} (largest miss {found[name]:.1f}σ)" for name in expected]
    print(f"{', '.join(parts)}; exact {expected['energy'] / Hartree:.6f} Ha; {results['samples']} samples")
    return max(found.values()) < 4


def molecule(atoms: Atoms, error: float, system: dict[str, Any], run: dict[str, Any]) -> bool:
    results = evaluate(atoms, target_force_error=error, **system, **BARE_HARTREE_FOCK, **run)
    return compare(results, molecular_values(atoms, **system))


def hydrogen_cell(twist: tuple[float, ...], run: dict[str, Any]) -> bool:
    results = evaluate(
        triclinic_h4(), basis="6-31g", twist=twist, target_force_error=0.02, **BARE_HARTREE_FOCK, **run
    )
    return compare(results, triclinic_h4_values(twist))


def cell_with_cores(run: dict[str, Any]) -> bool:
    """Small enough that an electron is inside several images of one core."""
    atoms = Atoms("C", cell=np.array([[3.9, 0, 0], [0.5, 4.3, 0], [0.3, -0.4, 4.9]]) * Bohr, pbc=True)
    cell = gto.M(atom="C 0 0 0", a=atoms.cell[:], verbose=0, **CCECP)
    exact = scf.RHF(cell, exxdiv="ewald").density_fit().run().e_tot * Hartree
    results = evaluate(
        atoms, compute_forces=False, target_energy_error=0.08, **CCECP, **BARE_HARTREE_FOCK, **run
    )
    return compare(results, {"energy": exact})


CHECKS = {
    "water": partial(molecule, WATER, 0.02, CCECP),
    "radical": partial(molecule, diatomic("OH", 1.05), 0.05, CCECP | {"spin": 1}),
    "anion": partial(molecule, diatomic("OH", 0.9), 0.05, CCECP | {"charge": -1}),
    "second-row": partial(molecule, diatomic("ClH", 1.4), 0.05, CCECP),
    "all-electron": partial(molecule, diatomic("LiH", 1.3), 0.05, {"basis": "cc-pvdz", "ecp": None}),
    "cell": partial(hydrogen_cell, (0, 0, 0)),
    "twisted-cell": partial(hydrogen_cell, (0.25, 0.1, -0.3)),
    "cell-with-cores": cell_with_cores,
}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
