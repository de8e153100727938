"""Splines of a wavefunction's orbitals, whether those are made of Gaussians or of plane waves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import fft

from qmcforce.kernels.lanes import Precision
from qmcforce.meanfield.mesh_potential import wavevector_cutoff
from qmcforce.meanfield.point_tables import values_of
from qmcforce.structure.images import duals_of
from qmcforce.system import System
from qmcforce.wavefunctions.basis import Basis
from qmcforce.wavefunctions.lattice import make_lattice
from qmcforce.wavefunctions.spline_tables import Shape, make_splines, mesh_fractions, mesh_shape
from qmcforce.wavefunctions.splines import Splines
from qmcforce.wavefunctions.wave_orbitals import WaveOrbitals

# How much finer the splines' mesh is than the mean field's, and than the least that holds all plane waves.
_FINER_THAN_MEAN_FIELD, _FINER_THAN_WAVES = 1.5, 1.5
_POINTS_AT_ONCE = 512


def spline_shape(system: System, waves: WaveOrbitals | None = None) -> Shape:
    if waves is None:
        spacing = np.pi / (_FINER_THAN_MEAN_FIELD * wavevector_cutoff(system.mol))
        return mesh_shape(make_lattice(system.lattice), spacing)
    least = 2 * waves.reach(_to_mesh(system)) + 1
    return tuple(fft.next_fast_len(int(_FINER_THAN_WAVES * own), real=True) for own in least)


def splines_of_gaussians(
    system: System, basis: Basis, coefficients: np.ndarray, kpoint: np.ndarray, precision: Precision
) -> Splines:
    """`basis` and `coefficients` (functions, orbitals) are in that precision already."""
    assert system.lattice is not None
    shape = spline_shape(system)
    points = mesh_fractions(shape).reshape(-1, 3) @ system.lattice
    values = np.empty((coefficients.shape[1], len(points)), coefficients.dtype)
    for first in range(0, len(points), _POINTS_AT_ONCE):
        block = slice(first, first + _POINTS_AT_ONCE)
        values[:, block] = coefficients.T @ values_of(basis, len(coefficients), points[block])
    phases = np.exp(-1j * points @ kpoint)

    def transforms() -> Iterator[np.ndarray]:
        return (fft.fftn((own * phases).reshape(shape), norm="forward") for own in values)

    return make_splines(basis, shape, kpoint, transforms(), len(values), precision)


def splines_of_waves(
    system: System, like: Basis, waves: WaveOrbitals, spin: int, kpoint: np.ndarray, precision: Precision
) -> Splines:
    """There is room for the up electrons' orbitals."""
    shape = spline_shape(system, waves)
    transforms = waves.transforms(spin, _to_mesh(system), shape)
    return make_splines(like, shape, kpoint, transforms, system.n_up, precision)


def _to_mesh(system: System) -> np.ndarray:
    """The mesh follows the shortest vectors of the lattice."""
    assert system.lattice is not None and system.cell is not None
    return np.rint(system.lattice @ duals_of(system.cell).T).astype(int)
