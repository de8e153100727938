"""The potentials of a cell's density functional, which are the same for every twist.

As in Nakano et al., JCP 152, 204121 (2020), Sec. V, they live on a uniform mesh and the Hartree term comes
from an FFT. The mesh can be coarse because each nucleus is spread over a small sphere; the difference from
the point charge or the pseudopotential vanishes further out, and is left to `cores`.

Slopes are by the 3N coordinates and then the six strains, of which an off-diagonal one moves both its
elements. They hold the values at the points fixed, and the points are strained with the cell.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize

from qmcforce.estimates.slopes import Slopes
from qmcforce.meanfield.cores import core_rule, spread_form_factor, spread_radius
from qmcforce.meanfield.functional import ExchangeCorrelation
from qmcforce.meanfield.mesh import Mesh
from qmcforce.structure.pair_sums import screened_pairs
from qmcforce.wavefunctions.lattice import images_within, make_lattice

_COARSEST_SPACING = 0.4  # bohr
_ALIASING = 3e-4
# In electrons. It keeps the force that an atom feels from the mesh below about 0.05 eV/Å.
_VALENCE_ALIASING, _TRIED_CUTOFFS = 0.005, np.arange(8, 60, 0.25)
_EWALD_RANGE = 4.2  # both sums end where a Gaussian of this argument does
_ATOMIC_EXPONENT = {1: 1.2, 2: 1.7}  # of a bare 1s orbital, by nuclear charge
# The mesh ends where the square of the widest Gaussian has fallen by this power of e.
_VACUUM_DECAY = 14.0
# In 1/bohr². The vacuum screens nothing, so longer waves are damped no more than this one.
_LEAST_OPEN_SQUARE = 0.2
FULL_MOMENT = 0.95  # the most that an atom's first density is polarised


def mesh_for(cell: Any, lattice: np.ndarray) -> Mesh:
    """`cell` is PySCF's, of which only the atoms and their basis count."""
    return Mesh(lattice, cell.atom_coords(), wavevector_cutoff(cell), electrons_reach(cell))


def electrons_reach(cell: Any) -> float:
    """How far from the nuclei there is still any density to speak of."""
    widest = min(cell.bas_exp(shell).min() for shell in _shells_of_elements(cell))
    return float(np.sqrt(_VACUUM_DECAY / (2 * widest)))


class MeshPotential:
    """The field is the Hartree and exchange-correlation potential, (spins, points)."""

    def __init__(self, cell: Any, lattice: np.ndarray, functional: str) -> None:
        self.cell, self.lattice, self.functional = cell, make_lattice(lattice), functional
        mesh = self.mesh = mesh_for(cell, lattice)
        self._charges, self._radius = cell.atom_charges(), spread_radius(cell, mesh.cutoff)
        self._squares = (mesh.wavevectors**2).sum(axis=1)
        self._coulomb, self._coulomb_slope = mesh.box.transform(mesh.wavevectors)
        self._hartree = mesh.filter_of(self._coulomb)
        form, slope = spread_form_factor(self._squares, self._radius)
        self._nucleus = -self._coulomb * form
        self._nucleus_slope = -self._coulomb_slope * form - self._coulomb * slope
        if mesh.box.has_background:
            # With the cores added back, a point charge's potential must average to zero, as Ewald's does.
            self._nucleus[0] = 2 * np.pi * self._radius**2 / 11
        self._nuclei = mesh.structure_factor(self._charges)
        self.external = mesh.from_transform(self._nuclei * self._nucleus)
        rules = {symbol: core_rule(cell, atom, self._radius) for symbol, atom in _elements(cell).items()}
        self.cores = [rules[symbol] for symbol in cell.elements]

    def first_field(self, spins: int, moments: Sequence[float] | None = None) -> np.ndarray:
        """Of superposed atoms."""
        symbols, charges = np.array(self.cell.elements), self._charges
        polarised = np.clip(np.array(moments or 0.0) / charges, -FULL_MOMENT, FULL_MOMENT)
        shapes = {
            symbol: 1 / (1 + self._squares / (2 * _atomic_exponent(self.cell, atom)) ** 2) ** 2
            for symbol, atom in _elements(self.cell).items()
        }
        densities = []
        for sign in (1, -1)[:spins]:
            counts = charges * (1 + sign * polarised) * self.cell.nelectron / (2 * charges.sum())
            parts = (self.mesh.structure_factor(counts * (symbols == own)) * shapes[own] for own in shapes)
            densities.append(self.mesh.from_transform(sum(parts, np.zeros(1))))
        return self.potentials(np.array(densities), functional="lda")[0]

    def potentials(self, densities: np.ndarray, functional: str = "") -> tuple[np.ndarray, float]:
        """The field, and the electrons' energy in it and in the spread nuclei."""
        density = 2 * densities.mean(axis=0)
        hartree = self.mesh.filtered(density, self._hartree)
        rest = ExchangeCorrelation(functional or self.functional, self.mesh, densities)
        energy = self.mesh.weight * density @ (self.external + hartree / 2) + rest.energy
        return hartree + rest.potentials, energy

    def screen(self, changes: np.ndarray) -> np.ndarray:
        """Damp the long waves of charge that slosh in a metal (Kerker, PRB 23, 3082, 1981)."""
        charge = changes.mean(axis=-2, keepdims=True)
        return changes - charge + self.mesh.filtered(charge, self._screening)

    def linearised(
        self, densities: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]:
        """Two functions of rows (rows, spins, points).

        The first gives the changes of the field for changes of the densities. The second gives the slopes of
        Σ_spins ∫ row × (external + field).
        """
        mesh, rest = self.mesh, ExchangeCorrelation(self.functional, self.mesh, densities, order=2)
        total, field = 2 * densities.mean(axis=0), self.potentials(densities)[0]
        by_square = self._nucleus_slope * self._nuclei + mesh.weight * self._coulomb_slope * mesh.transform(
            total
        )

        def response(changes: np.ndarray) -> np.ndarray:
            hartree = mesh.filtered(2 * changes.mean(axis=1, keepdims=True), self._hartree)
            return hartree + rest.response(changes)

        def slopes_of(row: np.ndarray) -> np.ndarray:
            slopes = self._slopes_of_waves(row.sum(axis=0), by_square)
            slopes[-6:-3] += mesh.weight * np.vdot(row, field)
            slopes[-6:] += rest.strain_of_potentials(row)
            return slopes

        return response, lambda rows: np.array([slopes_of(row) for row in rows])

    def energy_slopes(self, densities: np.ndarray) -> np.ndarray:
        """Of the energy that `potentials` gives, and of the nuclei's repulsion."""
        mesh, total = self.mesh, 2 * densities.mean(axis=0)
        by_square = (
            self._nucleus_slope * self._nuclei + mesh.weight * self._coulomb_slope * mesh.transform(total) / 2
        )
        slopes = self._slopes_of_waves(total, by_square)
        slopes[-6:-3] += mesh.weight * total @ mesh.filtered(total, self._hartree) / 2
        slopes[-6:] += ExchangeCorrelation(self.functional, mesh, densities).strain
        return slopes + np.append(self.nuclear_repulsion.gradient, self.nuclear_repulsion.strain)

    @functools.cached_property
    def nuclear_repulsion(self) -> Slopes:
        """Ewald's sum is split so as to fit the mesh."""
        mesh, charges, volume = self.mesh, self._charges, self.mesh.box.volume
        split = mesh.cutoff / (2 * _EWALD_RANGE)
        images = images_within(self.lattice, _EWALD_RANGE / split)
        near = screened_pairs(
            self.lattice.vectors, images, split, self.cell.atom_coords(), np.outer(charges, charges)
        )
        damping = np.exp(-self._squares / (2 * split) ** 2) / volume
        squares = damping * np.abs(self._nuclei) ** 2 / 2
        background = np.pi * (charges.sum() / split) ** 2 / (2 * volume) if mesh.box.has_background else 0.0
        uniform = squares @ self._coulomb - background
        by_square = squares * (self._coulomb_slope - self._coulomb / (2 * split) ** 2)
        far = Slopes(
            uniform - split / np.sqrt(np.pi) * charges @ charges,
            charges[:, None] * mesh.structure_slopes(damping * self._coulomb * self._nuclei.conj()),
            by_square @ mesh.squared_wavevector_slopes - uniform * np.repeat([1, 0], 3),
        )
        return Slopes.total([Slopes.of(*near), far])

    def _slopes_of_waves(self, weights: np.ndarray, by_square: np.ndarray) -> np.ndarray:
        """Of ∫ weights V, through the spread nuclei and through G², by which V's transform has this slope."""
        transform = self.mesh.transform(weights).conj() / self.mesh.box_size
        nuclei = self._charges[:, None] * self.mesh.structure_slopes(transform * self._nucleus)
        return np.append(nuclei, (transform * by_square).real @ self.mesh.squared_wavevector_slopes)

    @functools.cached_property
    def _screening(self) -> np.ndarray:
        """A model of 1/ε. Half the Thomas-Fermi response serves molecular and metallic hydrogen alike."""
        fermi_wavevector = (3 * np.pi**2 * self.cell.nelectron / (self.mesh.size * self.mesh.weight)) ** (
            1 / 3
        )
        squared = 2 * fermi_wavevector / np.pi
        if self.mesh.box.has_background:
            return self.mesh.filter_of(1 / (1 + squared * self._coulomb / (4 * np.pi)))
        return self.mesh.filter_of(1 / (1 + squared / (self._squares + _LEAST_OPEN_SQUARE)))


def _elements(cell: Any) -> dict[str, int]:
    """The first atom of each."""
    return {symbol: cell.elements.index(symbol) for symbol in dict.fromkeys(cell.elements)}


def _shells_of_elements(cell: Any) -> list[int]:
    return [shell for atom in _elements(cell).values() for shell in cell.atom_shell_ids(atom)]


def _atomic_exponent(cell: Any, atom: int) -> float:
    """Roughly that of a 1s orbital of the atom's size, for the first density."""
    if cell.atom_symbol(atom) not in cell.ecp or cell.atom_symbol(atom) in ("H", "He"):
        return _ATOMIC_EXPONENT[cell.atom_charge(atom)]
    widest = min(cell.bas_exp(shell).min() for shell in cell.atom_shell_ids(atom))
    return float(np.sqrt(widest) * (1.2 + 0.6 * np.sqrt(cell.atom_charge(atom))))


def wavevector_cutoff(cell: Any) -> float:
    """The mesh holds waves up to this; the square of every basis function has died away at twice it."""
    shells = _shells_of_elements(cell)

    def excess(cutoff: float) -> float:
        return max(_form_factor(cell, shell, 2 * cutoff) for shell in shells) - _ALIASING

    lowest = np.pi / _COARSEST_SPACING * np.sqrt(min(cell.atom_charges().max(), 2))
    cutoff = lowest if excess(lowest) <= 0 else optimize.brentq(excess, lowest, 1e4, xtol=1e-3)
    # Many electrons round a core feel the mesh sooner. The first shell of each l has most of them.
    for symbol, atom in _elements(cell).items():
        firsts = {cell.bas_angular(own): own for own in cell.atom_shell_ids(atom)[::-1]}
        for shell in firsts.values() if symbol in cell.ecp else ():
            sizes = cell.atom_charge(atom) * _form_factor(cell, shell, _TRIED_CUTOFFS)
            cutoff = _TRIED_CUTOFFS[sizes > _VALENCE_ALIASING].max(initial=cutoff)
    return float(cutoff)


def _form_factor(cell: Any, shell: int, wavevectors: Any) -> Any:
    """The largest size of the transform of a function's square, as if it were an s function."""
    exponents, coefficients = cell.bas_exp(shell), cell.bas_ctr_coeff(shell)
    sums = exponents[:, None] + exponents
    pairs = (2 * np.sqrt(np.outer(exponents, exponents)) / sums) ** 1.5
    decays = np.exp(-np.multiply.outer(np.square(wavevectors), 1 / (4 * sums)))
    return np.abs(np.einsum("pf,...pq,qf->...f", coefficients, pairs * decays, coefficients)).max(axis=-1)
