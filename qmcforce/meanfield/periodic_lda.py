"""The LDA for all-electron hydrogen and helium in any cell, at any twist, in the Gaussian basis.

As in Nakano et al., JCP 152, 204121 (2020), Sec. V, the potentials live on a uniform mesh and the Hartree
term comes from an FFT. The mesh can be coarse because each nucleus is spread over a small sphere; the
difference from the point charge vanishes outside that sphere and is integrated on a grid inside it.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy import fft, optimize, special

from qmcforce.kernels.lanes import DOUBLE, SINGLE
from qmcforce.meanfield import quadrature
from qmcforce.meanfield.lattice_integrals import overlap_and_kinetic
from qmcforce.meanfield.point_tables import PointTables
from qmcforce.meanfield.shared_points import SharedPoints
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.resources import require_memory
from qmcforce.structure.pair_sums import screened_pairs
from qmcforce.wavefunctions.lattice import images_within, make_lattice

_COARSEST_SPACING = 0.4  # bohr
_ALIASING = 3e-4
# The spread nucleus is (1 - r^2/radius^2)^3. Its form factor first vanishes at this G * radius.
_FORM_FACTOR_ZERO = 8.18
_SPHERE_RADII = 7
_EWALD_RANGE = 4.2  # both sums end where a Gaussian of this argument does
_WORK_ARRAYS = 50  # the size of the mesh each, mostly the mixing history
_ATOMIC_EXPONENT = {1: 1.2, 2: 1.7}  # of a 1s orbital, by nuclear charge
_LARGE = 100  # basis functions
# Single precision magnifies its errors by the inverse of the overlap's least eigenvalue.
_LEAST_OVERLAP_FOR_SINGLE = 1e-5


def is_large(cell: Any) -> bool:
    """Whether products of matrices on the mesh are most of the work."""
    return cell.nao >= _LARGE


class PeriodicLda:
    """An `ScfModel`. The field is the Hartree and exchange-correlation potential on the mesh."""

    def __init__(self, cell: Any, kpoint: np.ndarray, spins: int, team: Team | None = None) -> None:
        """With a `team`, every rank must make the same calls."""
        self.cell, self.kpoint, self._spins, self.team = cell, kpoint, spins, team or Team()
        lattice = cell.lattice_vectors()
        cutoff = self._cutoff = _wavevector_cutoff(cell)
        self.mesh = tuple(int(np.ceil(cutoff * length / np.pi)) for length in np.linalg.norm(lattice, axis=1))
        _check_memory(self.mesh, cell.nao * (2 if kpoint.any() else 1))
        self.weight = cell.vol / np.prod(self.mesh)
        self._indices = [fft.fftfreq(size, 1 / size) for size in self.mesh]
        self.wavevectors = _all_triples(self._indices) @ cell.reciprocal_vectors()
        self._squares = (self.wavevectors**2).sum(axis=1)
        self.coulomb = 4 * np.pi / np.where(self._squares > 0, self._squares, np.inf)
        self._charges = cell.atom_charges()

        self.tables = PointTables(cell, kpoint)
        self.overlap, kinetic = overlap_and_kinetic(cell, kpoint)
        self._radius = _FORM_FACTOR_ZERO / cutoff
        self.core_points, self.core_weights = self._core_rule(self._radius)
        precision = SINGLE if is_large(cell) and _is_well_conditioned(self.overlap) else DOUBLE
        cores = SharedPoints(self.tables, self.core_points.reshape(-1, 3), precision, self.team)
        self._analytic = kinetic + cores.matrix(self.core_weights.ravel())
        self.nucleus = self._spread_nucleus(self._radius)
        self.external = np.sum(
            [self._superposed(z, z * self.nucleus) for z in np.unique(self._charges)], axis=0
        )
        self.points = _all_triples([np.arange(size) / size for size in self.mesh]) @ lattice
        self.on_mesh = SharedPoints(self.tables, self.points, precision, self.team)

    @functools.cached_property
    def nuclear_repulsion(self) -> tuple[float, np.ndarray, np.ndarray]:
        """With its slopes by the positions and the strain. Ewald's sum is split so as to fit the mesh."""
        lattice, charges, volume = make_lattice(self.cell.lattice_vectors()), self._charges, self.cell.vol
        split, waves = self._cutoff / (2 * _EWALD_RANGE), self.wavevectors
        images = images_within(lattice, _EWALD_RANGE / split)
        energy, slopes, strain = screened_pairs(
            lattice.vectors, images, split, self.cell.atom_coords(), np.outer(charges, charges)
        )
        damped, density = (
            self.coulomb * np.exp(-self._squares / (2 * split) ** 2) / volume,
            self.structure_factor(charges),
        )
        terms = damped * np.abs(density) ** 2 / 2
        uniform = terms.sum() - np.pi * (charges.sum() / split) ** 2 / (2 * volume)
        strain += (
            waves.T * terms * (0.5 / split**2 + self.coulomb / (2 * np.pi))
        ) @ waves - uniform * np.eye(3)
        slopes += self.nuclear_slopes(damped * density.conj())
        return float(energy + uniform - split / np.sqrt(np.pi) * charges @ charges), slopes, strain

    def nuclear_slopes(self, weights: np.ndarray) -> np.ndarray:
        """(atoms, 3) those of Re Σ_G weights × the nuclear charges' structure factor."""
        x, y, z = self.atom_phases
        across = (y[:, None] * z).reshape(-1, len(self._charges))
        by_planes = (-1j * weights * self.wavevectors.T).reshape(-1, len(across)) @ across
        return (self._charges * x * by_planes.reshape(3, *x.shape)).real.sum(axis=1).T

    @functools.cached_property
    def atom_phases(self) -> list[np.ndarray]:
        """exp(−iG·R) as three factors (wavenumbers along one axis, atoms)."""
        scaled = self.cell.atom_coords() @ np.linalg.inv(self.cell.lattice_vectors())
        return [np.exp(-2j * np.pi * np.outer(n, s)) for n, s in zip(self._indices, scaled.T, strict=True)]

    def structure_factor(self, weights: np.ndarray) -> np.ndarray:
        """Σ weight exp(−iG·R) over the atoms."""
        x, y, z = self.atom_phases
        return ((x[:, None] * y) @ (weights * z).T).ravel()

    def transform_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of `coulomb` and of `nucleus`, by G²."""
        squares = np.where(self._squares > 0, self._squares, 1)
        x = np.sqrt(squares) * self._radius
        of_shape = self.coulomb * 945 * special.spherical_jn(5, x) / (2 * x**3)
        return -self.coulomb / squares, (of_shape - self.nucleus) / squares

    def first_field(self) -> np.ndarray:
        density = sum(
            self._superposed(charge, charge / (1 + self._squares / (2 * _ATOMIC_EXPONENT[charge]) ** 2) ** 2)
            for charge in np.unique(self._charges)
        )
        per_spin = density * self.cell.nelectron / self._charges.sum() / 2
        return self.potentials(np.array([per_spin] * self._spins))[0]

    def field(self, orbitals: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, float]:
        return self._field(orbitals, self.on_mesh.orbitals(orbitals), occupations)

    def energy(self, orbitals: np.ndarray, on_mesh: np.ndarray) -> float:
        """Of doubly occupied orbitals that are already on the mesh."""
        return self._field(orbitals, on_mesh, np.ones((1, orbitals.shape[1])))[1]

    def _field(
        self, orbitals: np.ndarray, on_mesh: np.ndarray, occupations: np.ndarray
    ) -> tuple[np.ndarray, float]:
        potentials, energy = self.potentials(self.on_mesh.densities(on_mesh, occupations))
        energy += 2 * np.vdot(orbitals * occupations.mean(axis=0), self._analytic @ orbitals).real
        return potentials, float(energy + self.nuclear_repulsion[0])

    def fock(self, field: np.ndarray) -> np.ndarray:
        weighted = self.weight * (self.external + field)
        return self._analytic + np.array([self.on_mesh.matrix(row) for row in weighted])

    def fock_times(self, field: np.ndarray, orbitals: np.ndarray, on_mesh: np.ndarray) -> np.ndarray:
        """For one spin's field and orbitals that are already on the mesh, without the whole matrix."""
        return self._analytic @ orbitals + self.on_mesh.applied(
            self.weight * (self.external + field), on_mesh
        )

    @property
    def screening(self) -> np.ndarray:
        """A model of 1/ε. Half the Thomas-Fermi response serves molecular and metallic hydrogen alike."""
        fermi_wavevector = (3 * np.pi**2 * self.cell.nelectron / self.cell.vol) ** (1 / 3)
        return 1 / (1 + 0.5 * self.coulomb * fermi_wavevector / np.pi**2)

    def screen(self, change: np.ndarray) -> np.ndarray:
        """Damp the long waves of charge that slosh in a metal (Kerker, PRB 23, 3082, 1981)."""
        charge = change.mean(axis=0)
        return change - charge + self._filtered(charge, self.screening)

    def potentials(self, densities: np.ndarray) -> tuple[np.ndarray, float]:
        density = 2 * densities.mean(axis=0)
        hartree = self._filtered(density, self.coulomb)
        energy_density, potentials = quadrature.exchange_correlation(densities)
        return hartree + potentials, self.weight * (
            density @ (self.external + hartree / 2) + energy_density.sum()
        )

    def _filtered(self, function: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return fft.ifftn(fft.fftn(function.reshape(self.mesh)) * factors.reshape(self.mesh)).real.ravel()

    def _superposed(self, charge: int, transform: np.ndarray) -> np.ndarray:
        """The sum, over nuclei of one charge, of the radial function with this Fourier transform."""
        whole = self.structure_factor(self._charges == charge) * transform
        return fft.ifftn(whole.reshape(self.mesh)).real.ravel() / self.weight

    def _spread_nucleus(self, radius: float) -> np.ndarray:
        """The Fourier transform of its potential, for a unit charge."""
        x = np.sqrt(np.where(self._squares > 0, self._squares, 1)) * radius
        transform = -self.coulomb * 945 * special.spherical_jn(4, x) / x**4
        # With the cores added back, the potential must average to zero, as Ewald's does.
        transform[0] = 2 * np.pi * radius**2 / 11
        return transform

    def _core_rule(self, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Each atom's points, and weights that hold the point nucleus's potential less the spread one's."""
        radii, radial_weights = quadrature.radial_rule(_SPHERE_RADII, radius)
        highest = max(self.cell.bas_angular(shell) for shell in range(self.cell.nbas))
        directions, angular_weights = quadrature.angular_rule((14, 14, 26, 38, 50)[highest])
        spread = np.polyval([35, -180, 378, -420, 315], (radii / radius) ** 2) / (128 * radius)
        weighted = np.outer(radial_weights * (spread - 1 / radii), angular_weights)
        points = self.cell.atom_coords()[:, None, None] + radii[:, None, None] * directions
        return points.reshape(len(points), -1, 3), np.outer(self._charges, weighted)


def _is_well_conditioned(overlap: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(overlap - _LEAST_OVERLAP_FOR_SINGLE * np.eye(len(overlap)))
    except np.linalg.LinAlgError:
        return False
    return True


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
