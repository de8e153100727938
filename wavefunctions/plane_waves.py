"""Plane waves exp(iG·r) on a set of reciprocal lattice vectors, from three sines and cosines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import kernel
from qmcforce.kernels.lanes import Array, Vector, conjugate, dot, row, unit_phase, zeros_for
from qmcforce.wavefunctions.lattice import Lattice, integer_grid


class PlaneWaves(NamedTuple):
    duals: np.ndarray  # (3, 3)
    indices: np.ndarray  # (waves, 3) whole numbers, shifted up by `max_index`
    vectors: np.ndarray  # (waves, 3) G
    max_index: int


class WaveScratch(NamedTuple):
    powers: Array  # (3, 2·max_index + 1)
    values: Array  # (waves,)


def half_space_indices(lattice: Lattice, cutoff: float) -> np.ndarray:
    """One of each pair ±G with 0 < |G| ≤ cutoff, shortest first, in units of the reciprocal vectors."""
    grid = integer_grid(cutoff * np.linalg.norm(lattice.vectors, axis=1) / (2 * np.pi))
    indices = grid[len(grid) // 2 + 1 :]
    lengths = 2 * np.pi * np.linalg.norm(indices @ lattice.duals, axis=1)
    order = np.argsort(lengths, kind="stable")
    return indices[order[lengths[order] <= cutoff]]


def make_plane_waves(lattice: Lattice, indices: np.ndarray) -> PlaneWaves:
    indices = np.array(indices, int, order="C").reshape(-1, 3)
    max_index = int(np.abs(indices).max(initial=0))
    return PlaneWaves(lattice.duals, indices + max_index, 2 * np.pi * indices @ lattice.duals, max_index)


def make_wave_scratch(waves: PlaneWaves) -> WaveScratch:
    zeros = zeros_for(waves.duals)
    return WaveScratch(zeros("complex", 3, 2 * waves.max_index + 1), zeros("complex", len(waves.indices)))


@kernel
def fill_waves(waves: PlaneWaves, position: Vector, scratch: WaveScratch) -> None:
    """exp(iG·r) = Π_k exp(2πi b_k·r)^n_k for each G = 2π Σ_k n_k b_k, where b_k are the duals."""
    if len(waves.indices) == 0:
        return
    powers, middle = scratch.powers, waves.max_index
    for axis in range(3):
        step = unit_phase(dot(position, row(waves.duals, axis)))
        powers[axis, middle] = 1.0
        for n in range(1, middle + 1):
            powers[axis, middle + n] = powers[axis, middle + n - 1] * step
            powers[axis, middle - n] = conjugate(powers[axis, middle + n])
    for g in range(len(waves.indices)):
        n0, n1, n2 = waves.indices[g, 0], waves.indices[g, 1], waves.indices[g, 2]
        scratch.values[g] = powers[0, n0] * powers[1, n1] * powers[2, n2]
