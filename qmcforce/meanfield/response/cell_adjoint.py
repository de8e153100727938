"""The reverse sweep through a cell's basis functions, at fixed coefficients and a fixed potential.

The 3N coordinates come first, and then the six strains, of which an off-diagonal one moves both its elements.
The mesh and the twist are strained with the cell, and each atom's sphere moves with it rigidly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qmcforce.kernels.lanes import DOUBLE, SINGLE
from qmcforce.meanfield.lattice_integrals import overlap_and_kinetic_slopes
from qmcforce.meanfield.periodic_dft import PeriodicDft

_POINTS_AT_ONCE = 192
# Single precision serves unless nearly dependent functions give an orbital a coefficient this large.
_LARGE_COEFFICIENT = 100.0


class FixedState(NamedTuple):
    orbitals: np.ndarray  # (n_ao, orbitals)
    occupations: np.ndarray  # (filled,) of the first ones, for one spin
    field: np.ndarray  # (points,) of that spin

    @property
    def filled(self) -> np.ndarray:
        return self.orbitals[:, : len(self.occupations)]


class Seeds(NamedTuple):
    """Each row asks for the slopes of Re Σ (fock* H + overlap* S) + ∫ density n, for one spin's density n."""

    fock: np.ndarray  # (rows, orbitals, filled)
    overlap: np.ndarray
    density: np.ndarray  # (rows, points)


class _Patch(NamedTuple):
    """Some points of the mesh, or the sphere of one atom."""

    points: np.ndarray
    offsets: np.ndarray
    applied: Callable[[np.ndarray], np.ndarray]  # the potential and the weights, on values (..., points)
    of_mesh: slice | None = None
    atom: int = 0


class CellAdjoint:
    def __init__(self, model: PeriodicDft, state: FixedState) -> None:
        self._model, self._state = model, state
        self.precision = SINGLE if np.abs(state.orbitals).max() < _LARGE_COEFFICIENT else DOUBLE
        self.number = model.tables.number(self.precision)
        self._two_centre = overlap_and_kinetic_slopes(model.cell, model.potential.lattice, model.kpoint)
        self._times_filled = self._two_centre @ state.filled

    def slopes(self, seeds: Seeds) -> tuple[np.ndarray, np.ndarray]:
        """(rows, 3N + 6), and the densities (rows, points) with which the potential's own slopes count."""
        of_overlap, of_fock = (self._state.orbitals @ own for own in (seeds.overlap, seeds.fock))
        on_points, densities = self._of_moving_functions(of_fock, seeds.density)
        return self._of_two_centres([of_overlap, of_fock]) + on_points, densities

    def _of_two_centres(self, partners: list[np.ndarray]) -> np.ndarray:
        """Of ⟨ψ|S|φ⟩ and ⟨ψ|T|φ⟩, given the coefficients (rows, n_ao, filled) of the two sets of ψ."""
        rows, size, filled = len(partners[0]), self._model.cell.nao, self._state.filled
        by_function, strain = np.zeros((rows, 3, size)), np.zeros((rows, 6))
        for own, tables, times_filled in zip(partners, self._two_centre, self._times_filled, strict=True):
            moved = (tables[:3].reshape(-1, size) @ np.hstack(list(own))).reshape(3, size, rows, -1)
            by_function -= np.einsum(
                "xmki,mi->kxm", moved.view(float), np.ascontiguousarray(filled).view(float)
            )
            by_function -= np.einsum("kmi,xmi->kxm", own.view(float), times_filled[:3].view(float))
            strain += own.view(float).reshape(rows, -1) @ times_filled[3:].view(float).reshape(6, -1).T
        starts = self._model.cell.aoslice_by_atom()[:, 2]
        return _joined(np.add.reduceat(by_function, starts, axis=2).mT, strain)

    def _of_moving_functions(
        self, partners: np.ndarray, of_density: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of ⟨ψ|V|φ⟩ and the density, through the basis at each point. Also Re Σ ψ*φ on the mesh."""
        model, real, (rows, _, n) = self._model, self.precision.real, partners.shape
        number = self.number
        # The filled orbitals, and then each row's ψ for them, with the orbital's index first.
        both = np.concatenate([self._state.filled[..., None], partners.transpose(1, 2, 0)], axis=2)
        both = (model.tables.expansion @ both.reshape(len(both), -1)).astype(number).reshape(-1, n, 1 + rows)
        size, filled_bar = len(both), both[..., 0].conj()
        partners_bar = both[..., 1:].conj().mT.reshape(-1, n)
        of_density = (2 * model.mesh.weight * of_density).astype(real)
        occupations: np.ndarray = self._state.occupations.astype(real)[:, None]

        by_function, spheres = np.zeros((size, rows, 9)), np.zeros((rows, model.cell.natm, 3))
        densities = np.zeros(of_density.shape)
        for patch in self._patches():
            table = model.tables.slopes(patch.points, patch.offsets, self.precision)
            orbitals = (both.reshape(size, -1).T @ table[:, 0]).reshape(n, 1 + rows, -1)
            weighted = patch.applied(orbitals)
            if patch.of_mesh:
                products = np.einsum("ikp,ip->kp", orbitals[:, 1:].view(real), orbitals[:, 0].view(real))
                densities[:, patch.of_mesh] = (
                    products if number == real else products[:, ::2] + products[:, 1::2]
                )
                weighted[:, 1:] += (occupations * orbitals[:, 0])[:, None] * of_density[:, patch.of_mesh]
            values_bar = (filled_bar @ weighted[:, 1:].reshape(n, -1)).reshape(size, rows, -1)
            values_bar += (partners_bar @ weighted[:, 0]).reshape(values_bar.shape)
            share = values_bar.view(real) @ table[:, 1:].view(real).mT
            by_function += share
            if not patch.of_mesh:
                spheres[:, patch.atom] = share[..., :3].sum(axis=0, dtype=float)
        by_atom = np.add.reduceat(by_function[..., :3], model.tables.first_functions).swapaxes(0, 1)
        return model.team.sum(_joined(spheres - by_atom, by_function[..., 3:].sum(axis=0))), model.team.sum(
            densities
        )

    def _patches(self) -> Iterator[_Patch]:
        """This rank's."""
        model = self._model
        potential = (model.mesh.weight * (model.potential.external + self._state.field)).astype(
            self.precision.real
        )
        share = model.on_mesh.own
        for first in range(share.start, share.stop, _POINTS_AT_ONCE):
            own = slice(first, min(first + _POINTS_AT_ONCE, share.stop))
            points = model.mesh.points[own]
            yield _Patch(points, np.zeros_like(points), partial(np.multiply, potential[own]), of_mesh=own)
        centres = model.cell.atom_coords()
        for atom in range(model.team.rank, len(centres), model.team.size):
            rule = model.potential.cores[atom]
            yield _Patch(centres[atom] + rule.offsets, rule.offsets, rule.applied, atom=atom)


def _joined(by_atom: np.ndarray, strain: np.ndarray) -> np.ndarray:
    return np.hstack([by_atom.reshape(len(strain), -1), strain])
