"""Exact values: H2's slopes, and the Hartree-Fock values of a bare determinant in ASE's units."""

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from pyscf import gto, scf

# dE/dR in Ha/bohr by bond length in bohr: PySCF's CCSD in cc-pV5Z, which is exact for two electrons.
H2_SLOPES = {1.0: -0.32267, 1.2: -0.10727, 1.4: -0.00049, 2.0: 0.08883, 3.0: 0.06226}

_CELL = [[4.6, 0, 0], [0.7, 4.9, 0], [0.4, -0.5, 5.3]]
_POSITIONS = [[0.1, 0.2, 0], [1.3, 0.9, 0.4], [2.6, 2.9, 2.4], [2.9, 2.4, 3.9]]

# PySCF's periodic RHF in 6-31G with exxdiv="ewald" and density fitting, good to about 2e-5 Ha. Forces and
# stress are central differences of 0.005 bohr and 0.002 strain. All in atomic units.
_H4 = {
    (0, 0, 0): (
        -2.424679,
        [
            [-0.017068, 0.038001, 0.045446],
            [-0.031711, -0.03681, -0.007272],
            [0.030944, -0.022378, 0.08629],
            [0.017835, 0.021187, -0.124463],
        ],
        [0.00390245, -0.00093936, -0.00182322, -0.00077409, 0.00033018, 0.00018619],
    ),
    (0.25, 0.1, -0.3): (
        -2.433851,
        [
            [-0.032449, -0.020513, 0.023552],
            [0.020043, 0.022734, 0.013305],
            [0.026968, -0.00224, 0.030095],
            [-0.014562, 2e-05, -0.066952],
        ],
        [0.00113806, 0.00485112, -0.0026079, -0.00050751, -0.00134227, -0.00043915],
    ),
}


def triclinic_h4():
    return Atoms("H4", np.multiply(_POSITIONS, Bohr), cell=np.multiply(_CELL, Bohr), pbc=True)


def triclinic_h4_values(twist):
    energy, forces, stress = _H4[twist]
    return {
        "energy": energy * Hartree,
        "forces": np.multiply(forces, Hartree / Bohr),
        "stress": np.multiply(stress, Hartree / Bohr**3),
    }


def molecular_values(atoms, basis, ecp=None, charge=0, spin=0):
    geometry = list(zip(atoms.symbols, atoms.positions / Bohr, strict=True))
    mol = gto.M(atom=geometry, unit="bohr", basis=basis, ecp=ecp or {}, charge=charge, spin=spin, verbose=0)
    field = scf.RHF(mol).run(conv_tol=1e-11)
    return {"energy": field.e_tot * Hartree, "forces": -field.nuc_grad_method().kernel() * Hartree / Bohr}


def misses(results, expected):
    """The largest deviation of each quantity, in standard errors."""
    return {
        name: float(np.max(np.abs(results[name] - value) / results[f"{name}_error"]))
        for name, value in expected.items()
    }
