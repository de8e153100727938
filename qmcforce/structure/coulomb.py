"""The Coulomb interaction in a box, for a crystal, a slab or a wire.

Along an open direction the box is twice as long as the matter in it, and the interaction is cut off at that
`radius`, so no copy is felt (Rozzi et al., PRB 73, 205119, 2006).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qmcforce.structure.images import open_directions

_ZERO = 1e-9


class CoulombBox(NamedTuple):
    lattice: np.ndarray
    radius: float = 0.0

    @property
    def vectors(self) -> np.ndarray:
        return self.lattice + 2 * self.radius * open_directions(self.lattice)

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.vectors)))

    @property
    def has_background(self) -> bool:
        """Whether the potential's mean is left out, as it must be in a crystal."""
        return bool(self.lattice.any(axis=1).all())

    def transform(self, wavevectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v(G) at reciprocal vectors of the box, and its slope by the square of G's periodic part."""
        squares = (wavevectors**2).sum(axis=1)
        per_square = 1 / np.where(squares > 0, squares, np.inf)
        if self.has_background:
            return 4 * np.pi * per_square, -4 * np.pi * per_square**2
        directions, radius = open_directions(self.lattice), self.radius
        across = wavevectors @ directions.T @ directions
        p, q = (radius * np.linalg.norm(own, axis=1) for own in (wavevectors - across, across))
        is_slab = self.lattice.any(axis=1).sum() == 2
        factor, slope = _between_planes(p, q) if is_slab else _within_cylinder(p, q)
        values = 4 * np.pi * per_square * factor
        slopes = (4 * np.pi * radius**2 * slope - values) * per_square
        return np.where(squares > 0, values, (1 + is_slab) * np.pi * radius**2), slopes


def _between_planes(p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor on 4π/G², and its slope by p². No strain changes a wave with p = 0."""
    tail = np.exp(-p) * np.cos(q)
    return 1 - tail, tail / (2 * np.where(p > _ZERO, p, np.inf))


def _within_cylinder(p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Likewise. A line charge's potential is taken as zero on the cylinder."""
    safe, even, odd = np.where(p > _ZERO, p, 1), special.j0(q), q * special.j1(q)
    k0, k1 = special.k0(safe), special.k1(safe)
    factor, slope = 1 + odd * k0 - safe * even * k1, (even * k0 - odd * k1 / safe) / 2
    return np.where(p > _ZERO, factor, 1 - even), np.where(p > _ZERO, slope, 0)
