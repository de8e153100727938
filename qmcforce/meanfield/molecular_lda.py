"""The LDA for molecules, arranged to be cheap at every step of a trajectory.

PySCF supplies the grid, the basis values and the integrals. They are kept between iterations, and the
pseudopotentials are integrated on small spheres, which is many times faster than PySCF's general code.
"""

from typing import Any

import numpy as np
from pyscf import df, dft, lib, scf
from scipy.special import eval_legendre

from qmcforce.meanfield import quadrature
from qmcforce.meanfield.pyscf_model import MOST_FUNCTIONS_UNFITTED, atomic_density, fitting_basis

# Beyond this the tables would take more than about half a gigabyte.
MOST_FUNCTIONS = 250
_NEGLIGIBLE_POTENTIAL = 1e-7


class MolecularLda:
    """See `scf.Model`. The field is the matrix of the Hartree and exchange-correlation potential."""

    def __init__(self, mol: Any, spins: int) -> None:
        self._mol, self._spins = mol, spins
        self.overlap = mol.intor_symmetric("int1e_ovlp")
        self._core = mol.intor_symmetric("int1e_kin") + mol.intor_symmetric("int1e_nuc")
        for atom in range(mol.natm):
            if mol.atom_symbol(atom) in mol.ecp:
                self._core += pseudopotential_matrix(mol, atom)
        grid = dft.gen_grid.Grids(mol)
        grid.level = grid_level(mol)
        grid.build(sort_grids=False)
        self._weights = grid.weights
        self._values = np.ascontiguousarray(mol.eval_gto("GTOval", grid.coords))
        self._fitted = mol.nao > MOST_FUNCTIONS_UNFITTED
        if self._fitted:
            self._coulomb = df.incore.cholesky_eri(mol, auxbasis=fitting_basis(mol))
        else:
            self._coulomb = mol.intor("int2e", aosym="s8")

    def first_field(self) -> np.ndarray:
        occupations, orbitals = np.linalg.eigh(atomic_density(self._mol, self.overlap))
        return self.field(orbitals, np.array([occupations] * self._spins))[0]

    def field(self, orbitals: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, float]:
        density_matrix = 2 * (orbitals * occupations.mean(axis=0)) @ orbitals.T
        hartree = self._hartree(density_matrix)
        densities = quadrature.spin_densities(self._values, orbitals, occupations)
        energy_density, potentials = quadrature.exchange_correlation(densities)
        matrices = [quadrature.potential_matrix(self._values, self._weights * row) for row in potentials]
        energy = np.vdot(density_matrix, self._core + hartree / 2) + self._weights @ energy_density
        return hartree + np.array(matrices), float(energy + self._mol.energy_nuc())

    def fock(self, field: np.ndarray) -> np.ndarray:
        return self._core + field

    def screen(self, change: np.ndarray) -> np.ndarray:
        return 0.5 * change

    def _hartree(self, density_matrix: np.ndarray) -> np.ndarray:
        if not self._fitted:
            return scf.hf.dot_eri_dm(self._coulomb, density_matrix, hermi=1, with_k=False)[0]
        pairs = lib.pack_tril(2 * density_matrix - np.diag(np.diag(density_matrix)))
        return lib.unpack_tril(self._coulomb @ pairs @ self._coulomb)


def grid_level(mol: Any) -> int:
    return 2 if mol.nao <= MOST_FUNCTIONS_UNFITTED else 1


def pseudopotential_matrix(mol: Any, atom: int) -> np.ndarray:
    """One atom's semilocal pseudopotential, without its Coulomb tail, in the basis of `mol`."""
    channels = mol.ecp[mol.atom_symbol(atom)][1]
    trial = np.linspace(0.01, 10, 1000)
    strength = np.max([np.abs(_radial_potential(powers, trial)) for _, powers in channels], axis=0)
    radii, radial_weights = quadrature.radial_rule(
        32, trial[strength > _NEGLIGIBLE_POTENTIAL].max(initial=0.1)
    )
    directions, angular_weights = quadrature.angular_rule(86 if radii[-1] < 2 else 194)
    points = mol.atom_coord(atom) + radii[:, None, None] * directions
    values = np.ascontiguousarray(mol.eval_gto("GTOval", points.reshape(-1, 3)))

    kernel = np.zeros((len(radii), len(directions), len(directions)))
    for l, powers in channels:
        if l < 0:
            angular = np.diag(angular_weights)
        else:
            projector = (2 * l + 1) / (4 * np.pi) * eval_legendre(l, directions @ directions.T)
            angular = projector * np.outer(angular_weights, angular_weights)
        kernel += (radial_weights * _radial_potential(powers, radii))[:, None, None] * angular
    applied = kernel @ values.reshape(len(radii), len(directions), -1)
    return values.T @ applied.reshape(values.shape)


def _radial_potential(powers: list, radii: np.ndarray) -> np.ndarray:
    """PySCF lists a channel's (exponent, coefficient) pairs by their power of r, starting from -2."""
    potential = np.zeros_like(radii)
    for power, terms in enumerate(powers, start=-2):
        for exponent, coefficient, *_ in terms:
            potential += coefficient * radii**power * np.exp(-exponent * radii**2)
    return potential
