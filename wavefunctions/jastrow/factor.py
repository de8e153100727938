"""A Jastrow factor apart from any geometry: its terms, its coefficients, and how those may change.

Coefficients are shared by element and invariant under rotation, so they stay nearly optimal as atoms move.
Those of the optional per-atom terms are neither.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from qmcforce.wavefunctions.jastrow.collective import Couplings
from qmcforce.wavefunctions.jastrow.features import Features
from qmcforce.wavefunctions.jastrow.per_atom import AtomTerms
from qmcforce.wavefunctions.jastrow.radial import LOWEST_POWER, POWERS, RadialTerms, centred_polynomials
from qmcforce.wavefunctions.jastrow.shapes import (
    core_coefficients,
    flat_directions,
    laplacians_across,
    with_cusp,
)
from qmcforce.wavefunctions.lattice import Lattice, inscribed_radius, make_lattice
from qmcforce.wavefunctions.plane_waves import half_space_indices, make_plane_waves
from qmcforce.wavefunctions.shells import IMAGE_TOLERANCE, Shell, make_basis
from qmcforce.wavefunctions.trial import Jastrow

_LONGEST_CUTOFF = 20.0
# The cutoff starts at this share of the largest one that fits, so that the cell can shrink a little.
_CUTOFF_MARGIN = 0.95
_NUCLEAR_SCALE = 1.5
# A cutoff under 5 bohr needs no scale, which would only let the polynomial wiggle where samples are rare.
_PAIR_SCALE = 2.0
_PAIR_CUSPS = (0.25, 0.5)
# The core term ends at this many widths of the tightest Gaussian, or radii of the 1s orbital if that is less.
_CORE_WIDTHS, _CORE_RADII = 6.0, 1.3
# With Slater-type functions it ends where their rounding has decayed by this power of e.
_CORE_DECAY = 8.0
_PER_UNUSED_CUTOFF = 1e3
_WAVE_SHELLS = {1: 36, 2: 10, 3: 6}  # by the periodic directions, the last G² in units of the first
_TYPICAL_FIELD = 0.1
# In a cell, the exponent of the widest Gaussian feature. That of many atoms may be narrowed up to the second
# value if it then reaches no image, which halves the features' cost and hardly changes the energy.
_WIDEST_IN_CELLS, _MANY_ATOMS = (0.4, 0.7), 32


class Nucleus(NamedTuple):
    charge: float
    cusp_charge: float  # the Z of the −Z/r that remains at the origin
    all_electron: bool
    s_shells: Sequence[Shell]  # of its orbital basis
    rounding: Shell | None  # what takes the cusp out of Slater-type ones


@dataclass(frozen=True, eq=False)
class JastrowFactor:
    """The radial functions are: equal spins, opposite spins, then a long and a core one for each element.

    `coefficients` holds theirs, then an equal-spin and an opposite-spin value for each pair of an element's
    Gaussian shells with the same l, then those two and one for the nuclei for each group of plane waves,
    then those of `atom_terms`.
    """

    elements: tuple[str, ...]
    shapes: np.ndarray  # (functions, 2) 1/cutoff and 1/scale
    cusps: np.ndarray  # (functions,) slopes at zero distance
    shells: np.ndarray  # (shells, 3) element index, l and exponent
    wave_indices: np.ndarray  # (waves, 3) in the reciprocal vectors of the user's cell
    wave_groups: np.ndarray  # (waves,) waves of about one length share their coefficients
    coefficients: np.ndarray
    atom_terms: AtomTerms = dataclasses.field(default_factory=AtomTerms.none)

    @classmethod
    def starting(
        cls, nuclei: Mapping[str, Nucleus], lattice: Lattice, cell: np.ndarray | None, positions: np.ndarray
    ) -> JastrowFactor:
        """The simplest factor with exact cusps."""
        per_cutoff, widest = 1 / usual_cutoff(lattice), _widest_exponent(nuclei, positions, lattice)
        shapes, cusps, shells = (
            [(per_cutoff, 0.0 if per_cutoff > 0.2 else 1 / _PAIR_SCALE)] * 2,
            list(_PAIR_CUSPS),
            [],
        )
        radial = [with_cusp(np.zeros(POWERS), shapes[0], cusp, LOWEST_POWER) for cusp in cusps]
        for index, nucleus in enumerate(nuclei.values()):
            core = _core_shape(nucleus, per_cutoff)
            shapes += [(per_cutoff, 1 / _NUCLEAR_SCALE), core]
            cusps += [0.0, -nucleus.cusp_charge]
            fitted = nucleus.s_shells if nucleus.all_electron else ()
            radial += [
                np.zeros(POWERS),
                core_coefficients(core, nucleus.cusp_charge, fitted, nucleus.rounding),
            ]
            shells += [(index, l, alpha) for l, alpha in _feature_shells(nucleus, widest)]
        indices, groups = _wave_groups(lattice, cell)
        known = np.concatenate(radial)
        factor = cls(
            tuple(nuclei), np.array(shapes), np.array(cusps), np.array(shells), indices, groups, known
        )
        size = factor._layout[2] + 3 * len(set(groups))
        return factor.with_coefficients(np.append(known, np.zeros(size - len(known))))

    @classmethod
    def absent(cls, elements: Sequence[str]) -> JastrowFactor:
        none = np.zeros(0)
        return cls(
            tuple(elements),
            np.zeros((0, 2)),
            none,
            np.zeros((0, 3)),
            np.zeros((0, 3), int),
            none.astype(int),
            none,
        )

    @property
    def present(self) -> bool:
        return len(self.coefficients) > 0

    @property
    def feature_shells(self) -> dict[str, list[Shell]]:
        return self._layout[0]

    def with_coefficients(self, coefficients: np.ndarray) -> JastrowFactor:
        return dataclasses.replace(self, coefficients=coefficients)

    def with_atom_terms(
        self, symbols: Sequence[str], distances: np.ndarray, polarised: bool
    ) -> JastrowFactor:
        """The shared part, and per-atom terms that start at zero."""
        terms = AtomTerms.among([self.feature_shells[symbol] for symbol in symbols], distances, polarised)
        coefficients = np.append(self.shared_part().coefficients, np.zeros(terms.size))
        return dataclasses.replace(self, coefficients=coefficients, atom_terms=terms)

    def shared_part(self) -> JastrowFactor:
        shared = self.coefficients[: len(self.coefficients) - self.atom_terms.size]
        return dataclasses.replace(self, coefficients=shared, atom_terms=AtomTerms.none())

    def fitted_to(self, lattice: Lattice) -> JastrowFactor:
        """The cutoffs are held fixed, as the stress assumes, until the cell no longer suits them."""
        usual = usual_cutoff(lattice)
        if not self.present or suits(1 / self.shapes[0, 0], usual, lattice):
            return self
        shapes, coefficients = self.shapes.copy(), self.coefficients.copy()
        for function, shape in enumerate(shapes):
            shape[0] = max(shape[0], 1 / usual) if _is_core(function) else 1 / usual
            own = slice(function * POWERS, (function + 1) * POWERS)
            coefficients[own] = with_cusp(coefficients[own], shape, self.cusps[function], LOWEST_POWER)
        return dataclasses.replace(self, shapes=shapes, coefficients=coefficients)

    def free_directions(self) -> np.ndarray:
        """(coefficients, parameters): all changes that keep cusps and cores. A unit step changes J by 1."""
        radial = [flat_directions()[:, : 0 if _is_core(f) else None] for f in range(len(self.shapes))]
        collective = np.eye(len(self.coefficients) - POWERS * len(radial) - self.atom_terms.size)
        return scipy.linalg.block_diag(*radial, collective, self.atom_terms.free_directions())

    def radial_laplacians(self) -> np.ndarray:
        """(points, coefficients) roughly ∂E_L/∂c, for one pair at each of a few distances."""
        rows = scipy.linalg.block_diag(np.zeros((0, 0)), *map(laplacians_across, self.shapes))
        return np.pad(rows, [(0, 0), (0, len(self.coefficients) - rows.shape[1])])

    def at(
        self,
        symbols: Sequence[str],
        positions: np.ndarray,
        charges: np.ndarray,
        lattice: Lattice,
        cell: np.ndarray | None,
        electrons: tuple[int, int],
    ) -> Jastrow:
        """The kernels' tables for one geometry."""
        n_up, n_electrons = electrons[0], sum(electrons)
        kinds = np.array([self.elements.index(symbol) for symbol in symbols])
        is_down = np.arange(n_electrons) >= n_up
        first = np.array([np.concatenate([is_down != spin, 2 + 2 * kinds]) for spin in (False, True)], int)
        last = first + np.repeat([1, 2], [n_electrons, len(symbols)])
        radial = RadialTerms(
            lattice,
            n_up,
            n_electrons,
            np.stack([first, last], axis=-1),
            self.shapes,
            self.coefficients,
            centred_polynomials(self.coefficients[: POWERS * len(self.shapes)]),
        )

        shells, blocks, first_wave_slot = self._layout
        gaussians = make_basis(shells, symbols, positions, lattice, scale=_TYPICAL_FIELD)
        first_wave = sum(shell.size for symbol in symbols for shell in shells[symbol])
        to_reduced = np.eye(3) if cell is None else np.rint(lattice.vectors @ make_lattice(cell).duals.T)
        waves = make_plane_waves(lattice, self.wave_indices @ to_reduced.T)
        wave_slots = np.repeat(first_wave_slot + 3 * self.wave_groups, 2)
        wave_features = first_wave + np.arange(len(wave_slots))
        starts = gaussians.atoms["first_function"]
        entries = [
            blocks[symbol] + np.array([start, start, 0])
            for symbol, start in zip(symbols, starts, strict=True)
        ]
        own_entries, one_body = self.atom_terms.tables(len(self.coefficients) - self.atom_terms.size)
        couplings = Couplings(
            n_up=n_up,
            entries=np.vstack(
                [*entries, np.column_stack([wave_features, wave_features, wave_slots]), own_entries]
            ),
            one_body=one_body,
            ion_slots=wave_slots + 2,
            ion_features=(np.exp(1j * waves.vectors @ positions.T) @ charges).view(float),
            charges=np.array(charges, float),
            coefficients=self.coefficients,
        )
        return Jastrow(self.present, radial, Features(gaussians, waves, first_wave), couplings)

    def to_tree(self) -> dict[str, Any]:
        return {
            "elements": " ".join(self.elements),
            "shapes": self.shapes,
            "cusps": self.cusps,
            "shells": self.shells,
            "wave_indices": self.wave_indices,
            "wave_groups": self.wave_groups,
            "coefficients": self.coefficients,
            "atom_terms": self.atom_terms.to_tree(),
        }

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> JastrowFactor:
        def array(key: str) -> np.ndarray:
            return np.array(tree[key], order="C")

        return cls(
            elements=tuple(tree["elements"].split()),
            shapes=array("shapes"),
            cusps=array("cusps"),
            shells=array("shells"),
            wave_indices=array("wave_indices"),
            wave_groups=array("wave_groups"),
            coefficients=array("coefficients"),
            atom_terms=AtomTerms.from_tree(tree.get("atom_terms")),
        )

    @functools.cached_property
    def _layout(self) -> tuple[dict[str, list[Shell]], dict[str, np.ndarray], int]:
        """Each element's shells and its block of M, and the first coefficient after those blocks."""
        slot, shells, blocks = POWERS * len(self.shapes), {}, {}
        for index, element in enumerate(self.elements):
            own = shells[element] = [
                Shell(int(l), np.array([alpha]), np.array([(4 * alpha) ** (l / 2)]))
                for kind, l, alpha in self.shells
                if kind == index
            ]
            offsets = np.cumsum([0] + [shell.size for shell in own])
            entries = set()
            for a, b in itertools.combinations_with_replacement(range(len(own)), 2):
                if own[a].l == own[b].l:
                    for m in range(own[a].size):
                        entries |= {
                            (offsets[a] + m, offsets[b] + m, slot),
                            (offsets[b] + m, offsets[a] + m, slot),
                        }
                    slot += 2
            blocks[element] = np.array(sorted(entries), int).reshape(-1, 3)
        return shells, blocks, slot


def _is_core(function: int) -> bool:
    return function > 2 and function % 2 == 1


def _core_shape(nucleus: Nucleus, least_per_cutoff: float) -> tuple[float, float]:
    tightest = max((float(shell.exponents[-1]) for shell in nucleus.s_shells), default=1.0)
    if not nucleus.cusp_charge:
        return _PER_UNUSED_CUTOFF, 0.0
    per_reach = (
        nucleus.rounding.exponents[0] / _CORE_DECAY if nucleus.rounding else np.sqrt(tightest) / _CORE_WIDTHS
    )
    per_cutoff = max(per_reach, nucleus.cusp_charge / _CORE_RADII, least_per_cutoff)
    return per_cutoff, 2 * per_cutoff


def usual_cutoff(lattice: Lattice) -> float:
    return min(_CUTOFF_MARGIN * inscribed_radius(lattice), _LONGEST_CUTOFF)


def suits(cutoff: float, usual: float, lattice: Lattice) -> bool:
    """Whether a cutoff fits into the cell, and is not much shorter than the usual one there."""
    return bool(0.8 * usual < cutoff <= inscribed_radius(lattice))


def _widest_exponent(nuclei: Mapping[str, Nucleus], positions: np.ndarray, lattice: Lattice) -> float:
    """Charge fluctuations span a whole molecule. In a cell the plane waves describe the long ones."""
    if lattice.periodic:
        usual, narrowest = _WIDEST_IN_CELLS
        fitting = 1.02 * np.log(_TYPICAL_FIELD / IMAGE_TOLERANCE) / inscribed_radius(lattice) ** 2
        return float(fitting) if usual < fitting < narrowest and len(positions) >= _MANY_ATOMS else usual
    extent = np.linalg.norm(positions[:, None] - positions, axis=-1).max()
    # Hydrogen has few features, so it can afford the wider ones that a stretched bond needs.
    narrowness = 2.0 if any(nucleus.charge > 1 for nucleus in nuclei.values()) else 0.4
    return float(np.clip(narrowness / (extent**2 + 1), 0.013, 0.11))


def _feature_shells(nucleus: Nucleus, widest: float) -> list[tuple[int, float]]:
    """Even-tempered Gaussians, from the widest in to the innermost electrons."""
    tightest = max(1.0, 2.5 * widest, 0.7 * nucleus.charge, 0.7 * nucleus.cusp_charge**2)
    count = int(np.clip(np.rint(np.log(tightest / widest) / np.log(3)) + 1, 2, 7))
    s_exponents = np.geomspace(widest, tightest, count)
    shells = [(0, alpha) for alpha in s_exponents] + [(1, 1.4 * alpha) for alpha in s_exponents[:-1]]
    return shells + ([(2, 0.1 * nucleus.charge)] if nucleus.charge > 2 else [])


def _wave_groups(lattice: Lattice, cell: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The shortest reciprocal vectors, grouped as the shells of a cube with the same volume."""
    if cell is None:
        return np.zeros((0, 3), int), np.zeros(0, int)
    sides = np.linalg.svd(cell, compute_uv=False)[: lattice.dimensions]
    unit = 2 * np.pi / sides.prod() ** (1 / len(sides))
    vectors = (
        2
        * np.pi
        * half_space_indices(lattice, unit * np.sqrt(_WAVE_SHELLS[len(sides)] + 0.5))
        @ lattice.duals
    )
    groups = np.unique(np.rint((vectors**2).sum(axis=1) / unit**2), return_inverse=True)[1]
    return np.rint(vectors @ cell.T / (2 * np.pi)).astype(int), groups
