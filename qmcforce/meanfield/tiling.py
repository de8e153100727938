"""A supercell's orbitals from those of its primitive cell, at the k-points that fold onto its twist.

An atom at R + t, for a translation t of the primitive cell, has the coefficient exp(ik·t)/√n times that of R.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qmcforce.structure.images import duals_of, lattice_jumps, measure_of, reduced, repeats_of, wrapped
from qmcforce.system import System
from qmcforce.system.symmetry import Symmetry
from qmcforce.wavefunctions.lattice import integer_grid

_SAME_PLACE = 1e-3  # bohr


class Tiling(NamedTuple):
    cell: Any  # PySCF's, with the primitive cell's atoms
    lattice: np.ndarray
    moments: tuple[float, ...]
    folded: np.ndarray  # (n, 3) the supercell's reciprocal vectors that differ in the primitive cell
    sources: np.ndarray  # for each basis function of the supercell, the primitive cell's
    translations: np.ndarray  # (functions, 3) from that one to this

    @classmethod
    def of(cls, system: System) -> Tiling | None:
        """None if the cell is primitive itself."""
        assert system.lattice is not None
        shifts = wrapped(Symmetry.of(system).translations, system.lattice)
        if len(shifts) == 1:
            return None
        lattice = _generated_by(shifts, system.lattice)
        separations = system.positions[:, None] - system.positions
        firsts = (np.linalg.norm(wrapped(separations, lattice), axis=2) < _SAME_PLACE).argmax(axis=1)
        kept, kinds = np.unique(firsts, return_inverse=True)
        count = len(shifts)
        if (
            count * len(kept) != len(firsts)
            or round(measure_of(system.lattice) / measure_of(lattice)) != count
        ):
            return None
        homes = wrapped(system.positions[kept], lattice)
        cell = system.mol.copy()
        cell.atom = [(system.symbols[atom], home) for atom, home in zip(kept, homes.tolist(), strict=True)]
        # Its electrons only scale the first density.
        cell.charge, cell.spin = 0, round(system.charges[kept].sum()) % 2
        cell.build(dump_input=False, parse_arg=False)
        ranges, sizes = cell.aoslice_by_atom()[kinds, 2:], system.functions_by_atom
        return cls(
            cell,
            lattice,
            tuple(np.take(system.moments, kept).tolist()) if system.moments else (),
            folded_vectors(system.lattice, lattice),
            np.concatenate([np.arange(*own) for own in ranges]),
            np.repeat(lattice_jumps(system.positions - homes[kinds], lattice), sizes, axis=0),
        )

    def unfolded(self, kpoint: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        """The supercell's matrix at `kpoint`, from the primitive cell's at `kpoint` + `folded`."""
        total = np.zeros((len(self.sources),) * 2, complex)
        for wavevector, own in zip(kpoint + self.folded, matrices, strict=True):
            phases = np.exp(1j * self.translations @ wavevector)
            total += phases[:, None] * own[np.ix_(self.sources, self.sources)] * phases.conj()
        return (total if kpoint.any() else total.real) / len(matrices)


def folded_vectors(supercell: np.ndarray, primitive: np.ndarray) -> np.ndarray:
    """One short reciprocal vector of the supercell for each of its primitive cells. Zero is the first."""
    count = round(measure_of(supercell) / measure_of(primitive))
    # In units of 1/count, their fractions of the primitive cell's reciprocal vectors are whole numbers.
    found = np.zeros((1, 3), int)
    for generator in np.rint(count * duals_of(supercell) @ primitive.T).astype(int):
        found = np.unique(
            (found[:, None] + np.arange(count)[:, None] * generator).reshape(-1, 3) % count, axis=0
        )
    return 2 * np.pi * (found / count - np.rint(found / count)) @ duals_of(primitive)


def _generated_by(shifts: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """In up to three dimensions, the shortest independent vectors of a lattice are a basis of it."""
    repeats, duals = repeats_of(lattice), duals_of(lattice)
    exact = np.rint(len(shifts) * shifts @ duals.T) / len(shifts)
    candidates = (exact[:, None] + integer_grid(repeats)).reshape(-1, 3) @ lattice
    chosen = np.zeros((0, 3))
    for vector in candidates[np.argsort(np.linalg.norm(candidates, axis=1).round(6), kind="stable")]:
        if np.linalg.matrix_rank(longer := np.vstack([chosen, vector]), 1e-6) > len(chosen):
            chosen = longer
    vectors = np.zeros((3, 3))
    vectors[repeats] = chosen
    return reduced(vectors)
