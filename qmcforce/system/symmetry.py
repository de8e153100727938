"""The operations that bring a crystal onto itself, and means over them."""

from __future__ import annotations

import functools
import warnings
from dataclasses import dataclass

import numpy as np
import spglib
from ase.data import atomic_numbers

from qmcforce.structure.images import open_directions, strain_map, wrapped
from qmcforce.system.system import System

# In bohr. It allows for coordinates with six decimals, and for no displacement that anyone makes on purpose.
_TOLERANCE = 2e-5


@dataclass(frozen=True, eq=False)
class Symmetry:
    """An operation takes the row r to r @ rotation + shift + translation, for any of the translations."""

    system: System
    rotations: np.ndarray  # (n, 3, 3) all different
    shifts: np.ndarray  # (n, 3)
    translations: np.ndarray  # (m, 3) more than one in a supercell

    @classmethod
    def of(cls, system: System) -> Symmetry:
        """Atoms are alike if their elements and their starting moments are."""
        assert system.lattice is not None
        lattice, moments = system.mol.lattice_vectors(), system.moments or (0.0,) * len(system.symbols)
        kinds = [(atomic_numbers[symbol], own) for symbol, own in zip(system.symbols, moments, strict=True)]
        inverse, numbers = np.linalg.inv(lattice), np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of the way in which it reports a failure
            found = spglib.get_symmetry((lattice, system.positions @ inverse, numbers), _TOLERANCE)
        if found is None:
            return cls(system, np.eye(3)[None], np.zeros((1, 3)), np.zeros((1, 3)))
        whole, shifts = found["rotations"], found["translations"] @ lattice
        firsts = np.sort(np.unique(whole, axis=0, return_index=True)[1])
        is_plain = (whole == np.eye(3)).all(axis=(1, 2))
        every = cls(system, inverse @ whole[firsts].mT @ lattice, shifts[firsts], shifts[is_plain])
        # The box round a slab or a wire can have operations that turn an open direction into a periodic one.
        leaks = system.lattice @ every.rotations @ open_directions(system.lattice).T
        return every.among(np.abs(leaks).max(axis=(1, 2)) < 1e-3)

    def among(self, chosen: np.ndarray) -> Symmetry:
        """With only these rotations, which must make a group."""
        return Symmetry(self.system, self.rotations[chosen], self.shifts[chosen], self.translations)

    @functools.cached_property
    def mean_of_gradients(self) -> np.ndarray:
        """The matrix (3N, 3N) that averages a row of vectors on the atoms over all operations."""
        positions = self.system.positions
        turned = sum(
            np.kron(self._permutation(positions @ rotation + shift), rotation)
            for rotation, shift in zip(self.rotations, self.shifts, strict=True)
        )
        moved = sum(self._permutation(positions + translation) for translation in self.translations)
        return turned @ np.kron(moved, np.eye(3)) / (len(self.rotations) * len(self.translations))

    @functools.cached_property
    def mean_of_strains(self) -> np.ndarray:
        """Likewise (6, 6), for slopes by the strain as an `Estimate` has them."""
        return strain_map(self.rotations).mean(axis=0)

    def _permutation(self, images: np.ndarray) -> np.ndarray:
        """1 where the row's atom has gone to the place of the column's."""
        misses = wrapped(images[:, None] - self.system.positions, self.system.mol.lattice_vectors())
        return np.eye(len(images))[(misses**2).sum(axis=2).argmin(axis=1)]
