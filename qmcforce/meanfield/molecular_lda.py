"""The LDA for molecules, arranged to be cheap at every step of a trajectory.

PySCF supplies the grid, the basis values and the integrals. They are kept between iterations, and the
pseudopotentials are integrated on small spheres, which is many times faster than PySCF's general code.
"""

from typing import Any

import numpy as np
from pyscf import df, dft, lib, scf
from scipy.special import eval_legendre

from qmcforce.meanfield import quadrature
from qmcforce.meanfield.derivatives import Induction, density_changes, moving_basis_slopes, pyscf_fock_slopes
from qmcforce.meanfield.pyscf_model import (
    MOST_FUNCTIONS_UNFITTED,
    UNLIMITED_MEGABYTES,
    atomic_density,
    fitting_basis,
)

# Beyond this the tables would take more than about half a gigabyte.
MOST_FUNCTIONS = 250
_NEGLIGIBLE_POTENTIAL = 1e-7


class MolecularLda:
    """See `scf.Model`. The field is the matrix of the Hartree and exchange-correlation potential."""

    def __init__(self, mol: Any, spins: int) -> None:
        self._mol, self._spins = mol, spins
        self.overlap = mol.intor_symmetric("int1e_ovlp")
        self._core = core_hamiltonian(mol)
        grid = self._grid = dft.gen_grid.Grids(mol)
        grid.level = 2 if mol.nao <= MOST_FUNCTIONS_UNFITTED else 1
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

    def induction(self, orbitals: np.ndarray, occupations: np.ndarray) -> Induction:
        """Only occupied orbitals are put on the grid, which saves a factor of n_ao / n."""
        at_points = self._values @ orbitals
        kernel = self._weights * quadrature.exchange_correlation_kernel(occupations @ (at_points**2).T)

        def induce(changes: np.ndarray) -> np.ndarray:
            totals = 2 * density_changes(changes, orbitals, occupations).mean(axis=0)
            induced = np.array([[self._hartree(total) @ orbitals] * self._spins for total in totals])
            for block in quadrature.blocks(len(at_points)):
                values, occupied = self._values[block], at_points[block]
                for change, out in zip(changes, induced, strict=True):
                    densities = 2 * occupations @ (values @ change * occupied).T
                    potentials = (kernel[..., block] * densities).sum(axis=1)
                    out += values.T @ (potentials[..., None] * occupied)
            return induced

        return induce

    def fock_slopes(self, orbitals: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        """As `pyscf_fock_slopes`, with this grid, and the pseudopotentials on their spheres."""
        mol, plain = self._mol, self._mol.copy()
        plain._ecpbas, plain.max_memory = mol._ecpbas[:0], UNLIMITED_MEGABYTES
        method = (dft.rks.RKS if self._spins == 1 else dft.uks.UKS)(plain, xc=quadrature.PERDEW_ZUNGER)
        method.grids = self._grid
        if self._fitted:
            method = method.density_fit(auxbasis=fitting_basis(mol))
        return (
            pyscf_fock_slopes(method, orbitals, occupations)
            + (pseudopotential_slopes(mol) @ orbitals)[:, None]
        )

    def _hartree(self, density_matrix: np.ndarray) -> np.ndarray:
        if not self._fitted:
            return scf.hf.dot_eri_dm(self._coulomb, density_matrix, hermi=1, with_k=False)[0]
        pairs = lib.pack_tril(2 * density_matrix - np.diag(np.diag(density_matrix)))
        return lib.unpack_tril(self._coulomb @ pairs @ self._coulomb)


def core_hamiltonian(mol: Any) -> np.ndarray:
    plain = mol.intor_symmetric("int1e_kin") + mol.intor_symmetric("int1e_nuc")
    return sum((pseudopotential_matrix(mol, atom) for atom in _cores(mol)), plain)


def _cores(mol: Any) -> list[int]:
    return [atom for atom in range(mol.natm) if mol.atom_symbol(atom) in mol.ecp]


def pseudopotential_matrix(mol: Any, atom: int) -> np.ndarray:
    """One atom's semilocal pseudopotential, without its Coulomb tail, in the basis of `mol`."""
    points, applied = _applied_pseudopotential(mol, atom)
    return np.ascontiguousarray(mol.eval_gto("GTOval", points)).T @ applied


def pseudopotential_slopes(mol: Any) -> np.ndarray:
    """(3N, n_ao, n_ao). To move a pseudopotential is to move all basis functions the other way."""
    total = np.zeros((mol.natm, 3, mol.nao, mol.nao))
    for atom in _cores(mol):
        points, applied = _applied_pseudopotential(mol, atom)
        slopes = moving_basis_slopes(mol, mol.eval_gto("GTOval_ip", points).mT @ applied)
        total += slopes
        total[atom] -= slopes.sum(axis=0)
    return np.concatenate(total)


def _applied_pseudopotential(mol: Any, atom: int) -> tuple[np.ndarray, np.ndarray]:
    """Points around the atom, and at each its weight times the potential acting on each basis function."""
    channels = mol.ecp[mol.atom_symbol(atom)][1]
    trial = np.linspace(0.01, 10, 1000)
    strength = np.max([np.abs(radial_potential(powers, trial)) for _, powers in channels], axis=0)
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
        kernel += (radial_weights * radial_potential(powers, radii))[:, None, None] * angular
    applied = kernel @ values.reshape(len(radii), len(directions), -1)
    return points.reshape(-1, 3), applied.reshape(values.shape)


def radial_potential(powers: list, radii: np.ndarray) -> np.ndarray:
    """PySCF lists a channel's (exponent, coefficient) pairs by their power of r, starting from -2."""
    potential = np.zeros_like(radii)
    for power, terms in enumerate(powers, start=-2):
        for exponent, coefficient, *_ in terms:
            potential += coefficient * radii**power * np.exp(-exponent * radii**2)
    return potential
