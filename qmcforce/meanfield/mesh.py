"""A uniform mesh over a cell, or over the part of a slab or a wire that holds electrons."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import fft, ndimage

from qmcforce.structure.coulomb import CoulombBox
from qmcforce.structure.images import open_directions, repeats_of

VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
# Central differences of the twelfth order. Unlike a Fourier transform, they do not ring into the vacuum.
_HALF_STENCIL = np.array([6 / 7, -15 / 56, 5 / 63, -1 / 56, 3 / 1155, -1 / 5544])
_STENCIL = np.concatenate([-_HALF_STENCIL[::-1], [0], _HALF_STENCIL])
_AXES = (-3, -2, -1)


class Mesh:
    """Functions are flat arrays (..., points). Transforms are flat over the `box`, which may be larger.

    Nothing large is made until it is used, so `size` can be checked first.
    """

    def __init__(self, lattice: np.ndarray, positions: np.ndarray, cutoff: float, margin: float) -> None:
        """It holds waves up to `cutoff`, and ends `margin` beyond the atoms where the lattice is open."""
        spacing, directions, self._is_open = np.pi / cutoff, open_directions(lattice), ~repeats_of(lattice)
        self.cutoff, heights = cutoff, positions @ directions.T
        # On whole multiples of the spacing, so that the points stay where they are when the ends move.
        middle = np.rint((heights.min(axis=0) + heights.max(axis=0)) / (2 * spacing))
        reach = np.linalg.norm(heights - middle * spacing, axis=1).max() + margin
        across = fft.next_fast_len(math.ceil(2 * reach / spacing)) if self._is_open.any() else 0
        self.shape = tuple(
            math.ceil(length / spacing) or across for length in np.linalg.norm(lattice, axis=1)
        )
        self._padded = tuple((np.array(self.shape) * (1 + self._is_open)).tolist())
        self.box = CoulombBox(lattice, across * spacing)
        self._steps = self.box.vectors / np.array(self._padded)[:, None]
        self._origin = (middle - across // 2) * spacing @ directions
        self._scaled = (positions - self._origin) @ np.linalg.inv(self.box.vectors)
        self.size, self.box_size = math.prod(self.shape), math.prod(self._padded)
        self.weight = self.box.volume / self.box_size

    @functools.cached_property
    def points(self) -> np.ndarray:
        return self._origin + _all_triples([np.arange(size) for size in self.shape]) @ self._steps

    @functools.cached_property
    def wavevectors(self) -> np.ndarray:
        return 2 * np.pi * _all_triples(self._indices) @ np.linalg.inv(self.box.vectors).T

    @functools.cached_property
    def squared_wavevector_slopes(self) -> np.ndarray:
        """(waves, 6) dG²/dη."""
        waves = self.wavevectors.T
        return np.transpose([-2 * (1 + (a != b)) * waves[a] * waves[b] for a, b in VOIGT])

    def transform(self, functions: np.ndarray) -> np.ndarray:
        """Σ f exp(−iG·r) over the points."""
        return fft.fftn(self._shaped(functions), self._padded, _AXES).reshape(*functions.shape[:-1], -1)

    def from_transform(self, transform: np.ndarray) -> np.ndarray:
        """The real function with these Fourier integrals."""
        return self._flat(fft.ifftn(transform.reshape(self._padded)).real) / self.weight

    def filter_of(self, factors: np.ndarray) -> np.ndarray:
        """Half of them, for `filtered`. In a skewed cell, the factors at ±G differ on the mesh's boundary."""
        whole = factors.reshape(self._padded)
        return ((whole + np.roll(np.flip(whole), 1, axis=(0, 1, 2))) / 2)[..., : self._padded[2] // 2 + 1]

    def filtered(self, functions: np.ndarray, half: np.ndarray) -> np.ndarray:
        transform = fft.rfftn(self._shaped(functions), self._padded, _AXES) * half
        return self._flat(fft.irfftn(transform, self._padded, _AXES))

    def gradient(self, functions: np.ndarray) -> np.ndarray:
        """(..., 3, points)."""
        by_axis = np.stack([self._difference(functions, axis) for axis in range(3)], axis=-2)
        return np.linalg.inv(self._steps) @ by_axis

    def divergence(self, fields: np.ndarray) -> np.ndarray:
        """Of (..., 3, points). It is minus the transpose of `gradient`."""
        by_axis = np.linalg.inv(self._steps).T @ fields
        return np.sum([self._difference(by_axis[..., axis, :], axis) for axis in range(3)], axis=0)

    def structure_factor(self, weights: np.ndarray) -> np.ndarray:
        """Σ weight exp(−iG·R) over the atoms."""
        x, y, z = self._atom_phases
        return ((x[:, None] * y) @ (weights * z).T).ravel()

    def structure_slopes(self, weights: np.ndarray) -> np.ndarray:
        """(atoms, 3) those of Re Σ_G weights exp(−iG·R), by each atom's R."""
        x, y, z = self._atom_phases
        across = (y[:, None] * z).reshape(-1, len(self._scaled))
        by_planes = (-1j * weights * self.wavevectors.T).reshape(-1, len(across)) @ across
        return (x * by_planes.reshape(3, *x.shape)).real.sum(axis=1).T

    @property
    def _indices(self) -> list[np.ndarray]:
        return [fft.fftfreq(size, 1 / size) for size in self._padded]

    @functools.cached_property
    def _atom_phases(self) -> list[np.ndarray]:
        """exp(−iG·R) as three factors (wavenumbers along one axis, atoms)."""
        pairs = zip(self._indices, self._scaled.T, strict=True)
        return [np.exp(-2j * np.pi * np.outer(indices, own)) for indices, own in pairs]

    def _difference(self, functions: np.ndarray, axis: int) -> np.ndarray:
        mode = "constant" if self._is_open[axis] else "wrap"
        return self._flat(ndimage.correlate1d(self._shaped(functions), _STENCIL, _AXES[axis], mode=mode))

    def _shaped(self, functions: np.ndarray) -> np.ndarray:
        return functions.reshape(*functions.shape[:-1], *self.shape)

    def _flat(self, functions: np.ndarray) -> np.ndarray:
        x, y, z = self.shape
        return functions[..., :x, :y, :z].reshape(*functions.shape[:-3], self.size)


def _all_triples(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
