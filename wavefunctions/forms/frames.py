"""Occupied orbitals as combinations of the mean field's, and how they follow it to a new geometry."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The least gap, in hartree, of the model that carries orbitals along. It keeps level crossings smooth.
LEAST_GAP = 0.03


class Frame(NamedTuple):
    """Orthonormal occupied and empty orbitals, each set diagonalising the mean-field Hamiltonian."""

    occupied: np.ndarray
    empty: np.ndarray
    gaps: np.ndarray  # (empty, occupied)


def canonical_frame(levels: np.ndarray, occupied: np.ndarray) -> Frame:
    complete = np.linalg.qr(occupied, mode="complete")[0]
    sets, energies = [], []
    for block in np.split(complete, [occupied.shape[1]], axis=1):
        values, rotation = np.linalg.eigh(block.conj().T @ (levels[:, None] * block))
        sets.append(block @ rotation)
        energies.append(values)
    return Frame(sets[0], sets[1], energies[1][:, None] - energies[0])


def symmetric_form(orbitals: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Orbitals in Löwdin's orthonormal basis, whose functions move with the atoms."""
    values, vectors = np.linalg.eigh(overlap)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ (vectors.conj().T @ orbitals)


def carry(
    occupied: np.ndarray, old_levels: np.ndarray, new_levels: np.ndarray, transport: np.ndarray
) -> np.ndarray:
    """Predict optimised orbitals at a new geometry. `transport` takes old mean-field orbitals to new ones.

    The old orbitals are the ground state of the old mean field plus a correction. The correction is kept,
    and the new mean field supplies the response to the move.
    """
    frame = canonical_frame(old_levels, occupied)
    if frame.gaps.size == 0:
        return np.eye(*occupied.shape, dtype=transport.dtype)
    coupling = frame.empty.conj().T @ (old_levels[:, None] * frame.occupied)
    inside, outside = transport @ frame.occupied, transport @ frame.empty
    # Only the levels at the edge of the gap are pushed down, so that the others respond in full.
    lowering = np.maximum(LEAST_GAP - frame.gaps.min(axis=0), 0)
    correction = -(outside @ coupling + 0.5 * inside * lowering) @ inside.conj().T
    return np.linalg.eigh(np.diag(new_levels) + correction + correction.conj().T)[1][:, : occupied.shape[1]]


def carrying_rotation(
    occupied: np.ndarray, old_levels: np.ndarray, new_levels: np.ndarray, transport: np.ndarray
) -> np.ndarray:
    """`transport`, and then the smallest rotation that takes `occupied` to where `carry` would."""
    if not occupied.size:
        return transport
    moved, wanted = np.linalg.qr(transport @ occupied)[0], carry(occupied, old_levels, new_levels, transport)
    before, after, one = moved @ moved.conj().T, wanted @ wanted.conj().T, np.eye(len(transport))
    left, _, right = np.linalg.svd(after @ before + (one - after) @ (one - before))
    return left @ right @ transport


def aligned(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The combinations of `columns` that are nearest to `target`."""
    return columns @ np.linalg.lstsq(columns, target)[0] if columns.size else columns


def leading_directions(columns: np.ndarray, count: int) -> np.ndarray:
    """The orthonormal vectors that best span `columns`."""
    return np.linalg.eigh(columns @ columns.conj().T)[1][:, ::-1][:, :count]
