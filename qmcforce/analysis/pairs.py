"""What follows from the distances between nuclei: g(r), and which hydrogens form molecules."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from qmcforce.analysis.series import column_averages
from qmcforce.structure.images import half_width, pair_distances, reduced

_BIN_WIDTH = 0.03  # Å
_MOST_BINS = 200


@dataclass(frozen=True, eq=False)
class PairCorrelation:
    """g(r) at the centres `r` of bins in Å. Without a cell, the probability density of the distance."""

    r: np.ndarray
    g: np.ndarray
    error: np.ndarray


class Space:
    """Distances in open space, or to the nearest periodic image."""

    def __init__(self, cell: np.ndarray | None) -> None:
        """A slab's or a wire's `cell` has rows of zeros, and is no more `periodic` than open space is."""
        self.periodic = cell is not None and bool(cell.any(axis=1).all())
        self._cell = None if cell is None else reduced(cell)
        self.reach = np.inf if self._cell is None else half_width(self._cell)
        self.volume = abs(np.linalg.det(np.asarray(cell))) if self.periodic else 1.0

    def distances(self, positions: np.ndarray, within: float) -> np.ndarray:
        return pair_distances(positions, self._cell, within)


def _spaces(atoms: Atoms, frames: int, cells: np.ndarray | None) -> list[Space]:
    """One for each frame. Without `cells`, all have that of the atoms."""
    if cells is not None:
        return [Space(cell) for cell in cells]
    return [Space(atoms.cell.array * atoms.pbc[:, None] if atoms.pbc.any() else None)] * frames


def pair_correlations(
    atoms: Atoms, positions: np.ndarray, cells: np.ndarray | None = None
) -> dict[str, PairCorrelation]:
    """For each pair of elements, as "H-O", from positions (frames, beads, N, 3).

    An ideal gas gives 1 at any number of atoms, because counts are divided by the number of pairs.
    """
    spaces, periodic = _spaces(atoms, len(positions), cells), atoms.pbc.all()
    reach = min(space.reach for space in spaces)
    if not periodic:
        reach = min(reach, np.linalg.norm(np.ptp(positions, axis=2), axis=-1).max() + 4 * _BIN_WIDTH)
    bins = min(int(np.ceil(reach / _BIN_WIDTH)), _MOST_BINS)
    edges = np.linspace(0, reach, bins + 1)
    expected = 4 * np.pi / 3 * np.diff(edges**3) if periodic else np.diff(edges)
    kinds = _pairs_by_kind(atoms.get_chemical_symbols())
    shares = np.zeros((len(kinds), len(positions), bins))
    for frame, (ring, space) in enumerate(zip(positions, spaces, strict=True)):
        distances = space.distances(ring, reach)
        for kind, (first, second) in enumerate(kinds.values()):
            own = distances[:, first, second]
            shares[kind, frame] = np.histogram(own, edges)[0] / own.size * space.volume
    found = {}
    for name, by_frame in zip(kinds, shares / expected, strict=True):
        found[name] = PairCorrelation((edges[1:] + edges[:-1]) / 2, *column_averages(by_frame))
    return found


def hydrogen_partners(
    atoms: Atoms, positions: np.ndarray, longest_bond: float, cells: np.ndarray | None = None
) -> np.ndarray:
    """Each hydrogen's partner in H2, or -1, as (frames, beads, hydrogens).

    Two hydrogens are partners if each is the other's nearest atom, closer than `longest_bond`.
    """
    own, hydrogen = np.arange(len(atoms)), atoms.numbers == 1
    partners = []
    for ring, space in zip(positions, _spaces(atoms, len(positions), cells), strict=True):
        distances = space.distances(ring, longest_bond)
        distances[:, own, own] = np.inf
        nearest = distances.argmin(axis=-1)
        mutual = np.take_along_axis(nearest, nearest, axis=-1) == own
        bonded = mutual & hydrogen[nearest] & (distances.min(axis=-1) < longest_bond)
        partners.append(np.where(bonded, nearest, -1)[:, hydrogen])
    return np.array(partners)


def _pairs_by_kind(symbols: Sequence[str]) -> dict[str, np.ndarray]:
    kinds: dict[str, list[tuple[int, int]]] = {}
    for first, second in itertools.combinations(range(len(symbols)), 2):
        kinds.setdefault("-".join(sorted([symbols[first], symbols[second]])), []).append((first, second))
    return {name: np.transpose(kinds[name]) for name in sorted(kinds)}
