"""The LDA for all-electron hydrogen and helium in any cell, at any twist, in the Gaussian basis.

As in Nakano et al., JCP 152, 204121 (2020), Sec. V, the potentials live on a uniform mesh and the Hartree
term comes from an FFT. The mesh can be coarse because each nucleus is spread over a small sphere; the
difference from the point charge vanishes outside that sphere and is integrated on a grid inside it.
"""

import math
from typing import Any

import numpy as np
from scipy import fft, optimize, special

from qmcforce.meanfield import quadrature
from qmcforce.runtime.resources import require_memory

_COARSEST_SPACING = 0.4  # bohr
_ALIASING = 3e-4
# The spread nucleus is (1 - r^2/radius^2)^3. Its form factor first vanishes at this G * radius.
_FORM_FACTOR_ZERO = 8.18
_SPHERE_RADII = 7
_WORK_ARRAYS = 50  # the size of the mesh each, mostly the mixing history
_ATOMIC_EXPONENT = {1: 1.2, 2: 1.7}  # of a 1s orbital, by nuclear charge


class PeriodicLda:
    """See `scf.Model`. The field is the Hartree and exchange-correlation potential on the mesh."""

    def __init__(self, cell: Any, kpoint: np.ndarray, spins: int) -> None:
        self._cell, self._kpoint, self._spins = cell, kpoint, spins
        lattice = cell.lattice_vectors()
        cutoff = _wavevector_cutoff(cell)
        self._mesh = tuple(
            int(np.ceil(cutoff * length / np.pi)) for length in np.linalg.norm(lattice, axis=1)
        )
        _check_memory(self._mesh, cell.nao * (2 if kpoint.any() else 1))
        self._weight = cell.vol / np.prod(self._mesh)
        self._indices = [fft.fftfreq(size, 1 / size) for size in self._mesh]
        self._squares = ((_all_triples(self._indices) @ cell.reciprocal_vectors()) ** 2).sum(axis=1)
        self._coulomb = 4 * np.pi / np.where(self._squares > 0, self._squares, np.inf)
        self._charges = cell.atom_charges()

        self.overlap = self._one_electron("int1e_ovlp")
        self._nuclear_repulsion = float(cell.energy_nuc())
        radius = _FORM_FACTOR_ZERO / cutoff
        self._analytic = self._one_electron("int1e_kin") + self._nuclear_cores(radius)
        self._external = self._spread_nuclei(radius)
        self._values = self._basis_at(_all_triples([np.arange(size) / size for size in self._mesh]) @ lattice)

    def first_field(self) -> np.ndarray:
        density = sum(
            self._superposed(charge, charge / (1 + self._squares / (2 * _ATOMIC_EXPONENT[charge]) ** 2) ** 2)
            for charge in np.unique(self._charges)
        )
        per_spin = density * self._cell.nelectron / self._charges.sum() / 2
        return self._potentials(np.array([per_spin] * self._spins))[0]

    def field(self, orbitals: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, float]:
        potentials, energy = self._potentials(quadrature.spin_densities(self._values, orbitals, occupations))
        energy += 2 * np.vdot(orbitals * occupations.mean(axis=0), self._analytic @ orbitals).real
        return potentials, float(energy + self._nuclear_repulsion)

    def fock(self, field: np.ndarray) -> np.ndarray:
        weighted = self._weight * (self._external + field)
        return self._analytic + np.array([quadrature.potential_matrix(self._values, row) for row in weighted])

    def screen(self, change: np.ndarray) -> np.ndarray:
        """Damp the long waves of charge that slosh in a metal (Kerker, PRB 23, 3082, 1981)."""
        fermi_wavevector = (3 * np.pi**2 * self._cell.nelectron / self._cell.vol) ** (1 / 3)
        # Half the Thomas-Fermi response serves molecular and metallic hydrogen alike.
        dielectric = 1 + 0.5 * self._coulomb * fermi_wavevector / np.pi**2
        charge = change.mean(axis=0)
        return change - charge + self._filtered(charge, 1 / dielectric)

    def _potentials(self, densities: np.ndarray) -> tuple[np.ndarray, float]:
        density = 2 * densities.mean(axis=0)
        hartree = self._filtered(density, self._coulomb)
        energy_density, potentials = quadrature.exchange_correlation(densities)
        return hartree + potentials, self._weight * (
            density @ (self._external + hartree / 2) + energy_density.sum()
        )

    def _filtered(self, function: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return fft.ifftn(fft.fftn(function.reshape(self._mesh)) * factors.reshape(self._mesh)).real.ravel()

    def _superposed(self, charge: int, transform: np.ndarray) -> np.ndarray:
        """The sum, over nuclei of one charge, of the radial function with this Fourier transform."""
        scaled = self._cell.atom_coords()[self._charges == charge] @ np.linalg.inv(
            self._cell.lattice_vectors()
        )
        x, y, z = (np.exp(-2j * np.pi * np.outer(n, s)) for n, s in zip(self._indices, scaled.T, strict=True))
        structure_factor = (x[:, None] * y) @ z.T
        return fft.ifftn(structure_factor * transform.reshape(self._mesh)).real.ravel() / self._weight

    def _spread_nuclei(self, radius: float) -> np.ndarray:
        x = np.sqrt(np.where(self._squares > 0, self._squares, 1)) * radius
        transform = -self._coulomb * 945 * special.spherical_jn(4, x) / x**4
        # With the cores added back, the potential must average to zero, as Ewald's does.
        transform[0] = 2 * np.pi * radius**2 / 11
        return np.sum([self._superposed(z, z * transform) for z in np.unique(self._charges)], axis=0)

    def _nuclear_cores(self, radius: float) -> np.ndarray:
        """The matrix of the point nuclei's potential less that of the spread ones."""
        radii, radial_weights = quadrature.radial_rule(_SPHERE_RADII, radius)
        highest = max(self._cell.bas_angular(shell) for shell in range(self._cell.nbas))
        directions, angular_weights = quadrature.angular_rule((14, 14, 26, 38, 50)[highest])
        spread = np.polyval([35, -180, 378, -420, 315], (radii / radius) ** 2) / (128 * radius)
        weighted = np.outer(radial_weights * (spread - 1 / radii), angular_weights)
        points = self._cell.atom_coords()[:, None, None] + radii[:, None, None] * directions
        values = self._basis_at(points.reshape(-1, 3))
        return quadrature.potential_matrix(values, np.outer(self._charges, weighted).ravel())

    def _one_electron(self, name: str) -> np.ndarray:
        return np.asarray(self._cell.pbc_intor(name, hermi=1, kpts=self._kpoint))

    def _basis_at(self, points: np.ndarray) -> np.ndarray:
        values = np.empty((len(points), self._cell.nao), self.overlap.dtype)
        for block in quadrature.blocks(len(points)):
            values[block] = self._cell.pbc_eval_gto("GTOval", points[block], kpt=self._kpoint)
        return values


def _check_memory(mesh: tuple[int, ...], numbers_per_point: int) -> None:
    needed = 8 * math.prod(mesh) * (numbers_per_point + _WORK_ARRAYS)
    purpose = f"The LDA on a mesh of {' x '.join(map(str, mesh))} points"
    require_memory(needed, purpose, "use a smaller cell, less vacuum, or a softer basis")


def _all_triples(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def _wavevector_cutoff(cell: Any) -> float:
    """The mesh holds waves up to this; the square of every basis function has died away at twice it."""
    ranges = cell.aoslice_by_atom()
    one_of_each = np.unique(cell.atom_charges(), return_index=True)[1]
    shells = [shell for atom in one_of_each for shell in range(*ranges[atom, :2])]

    def excess(cutoff: float) -> float:
        largest = 0.0
        for shell in shells:
            exponents, coefficients = cell.bas_exp(shell), cell.bas_ctr_coeff(shell)
            sums = exponents[:, None] + exponents
            pairs = (2 * np.sqrt(np.outer(exponents, exponents)) / sums) ** 1.5 * np.exp(-(cutoff**2) / sums)
            largest = max(largest, np.abs(np.diag(coefficients.T @ pairs @ coefficients)).max())
        return largest - _ALIASING

    lowest = np.pi / _COARSEST_SPACING * np.sqrt(cell.atom_charges().max())
    return lowest if excess(lowest) <= 0 else optimize.brentq(excess, lowest, 1e4, xtol=1e-3)
