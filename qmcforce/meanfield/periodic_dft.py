"""A semilocal density functional for any cell at one twist, in the Gaussian basis."""

from __future__ import annotations

from typing import Any

import numpy as np

from qmcforce.kernels.lanes import DOUBLE, SINGLE, Precision
from qmcforce.meanfield.lattice_integrals import overlap_and_kinetic
from qmcforce.meanfield.mesh import Mesh
from qmcforce.meanfield.mesh_potential import MeshPotential
from qmcforce.meanfield.point_tables import PointTables
from qmcforce.meanfield.shared_points import SharedPoints
from qmcforce.runtime.parallel import Team

_WORK_ARRAYS = 50  # the size of the mesh each, mostly the mixing history
_BOX_ARRAYS = 30
_LARGE = 100  # basis functions
# Single precision magnifies its errors by the inverse of the overlap's least eigenvalue.
_LEAST_OVERLAP_FOR_SINGLE = 1e-5


def is_large(cell: Any) -> bool:
    """Whether products of matrices on the mesh are most of the work."""
    return cell.nao >= _LARGE


def memory_on(mesh: Mesh, cell: Any, kpoints: list[np.ndarray]) -> float:
    """In bytes, for the models at these twists together. A large cell is taken to be in single precision."""
    numbers = sum(cell.nao * (2 if own.any() else 1) for own in kpoints) / (2 if is_large(cell) else 1)
    return 8 * (mesh.size * (numbers + _WORK_ARRAYS) + _BOX_ARRAYS * mesh.box_size)


class PeriodicDft:
    """An `ScfModel`, whose field is that of `potential`."""

    def __init__(
        self, potential: MeshPotential, kpoint: np.ndarray, spins: int, team: Team | None = None
    ) -> None:
        """With a `team`, every rank must make the same calls."""
        self.potential, self.kpoint, self._spins, self.team = potential, kpoint, spins, team or Team()
        self.cell, self.mesh = potential.cell, potential.mesh
        self.tables = PointTables(self.cell, potential.lattice, kpoint)
        self.overlap, kinetic = overlap_and_kinetic(self.cell, potential.lattice, kpoint)
        precision = SINGLE if is_large(self.cell) and _is_well_conditioned(self.overlap) else DOUBLE
        self._analytic = kinetic + self._of_cores(precision)
        self.on_mesh = SharedPoints(self.tables, self.mesh.points, precision, self.team)

    def first_field(self) -> np.ndarray:
        return self.potential.first_field(self._spins)

    def field(self, orbitals: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, float]:
        return self._field(orbitals, self.on_mesh.orbitals(orbitals), occupations)

    def energy(self, orbitals: np.ndarray, on_mesh: np.ndarray) -> float:
        """Of doubly occupied orbitals that are already on the mesh."""
        return self._field(orbitals, on_mesh, np.ones((1, orbitals.shape[1])))[1]

    def energy_off_mesh(self, orbitals: np.ndarray, occupations: np.ndarray) -> float:
        """The kinetic energy and the cores' part, for one electron times each occupation."""
        return float(np.vdot(orbitals * occupations, self._analytic @ orbitals).real)

    def fock(self, field: np.ndarray) -> np.ndarray:
        weighted = self.mesh.weight * (self.potential.external + field)
        return self._analytic + np.array([self.on_mesh.matrix(row) for row in weighted])

    def fock_times(self, field: np.ndarray, orbitals: np.ndarray, on_mesh: np.ndarray) -> np.ndarray:
        """For one spin's field and orbitals that are already on the mesh, without the whole matrix."""
        weighted = self.mesh.weight * (self.potential.external + field)
        return self._analytic @ orbitals + self.on_mesh.applied(weighted, on_mesh)

    def screen(self, change: np.ndarray) -> np.ndarray:
        return self.potential.screen(change)

    def _field(
        self, orbitals: np.ndarray, on_mesh: np.ndarray, occupations: np.ndarray
    ) -> tuple[np.ndarray, float]:
        potentials, energy = self.potential.potentials(self.on_mesh.densities(on_mesh, occupations))
        energy += 2 * self.energy_off_mesh(orbitals, occupations.mean(axis=0))
        return potentials, float(energy + self.potential.nuclear_repulsion.energy)

    def _of_cores(self, precision: Precision) -> np.ndarray:
        rules = self.potential.cores
        points = [centre + rule.offsets for centre, rule in zip(self.cell.atom_coords(), rules, strict=True)]
        local = SharedPoints(self.tables, np.vstack(points), precision, self.team)
        matrix = local.matrix(np.concatenate([rule.weights for rule in rules]))
        if not any(len(rule.strengths) for rule in rules):
            return matrix
        own = [n for n in range(self.team.rank, len(rules), self.team.size) if len(rules[n].strengths)]
        columns = [self.tables.values(points[n], precision) @ rules[n].projectors.T for n in own]
        projections = self.tables.expansion.T @ np.hstack(
            [np.zeros((self.tables.expansion.shape[0], 0)), *columns]
        )
        strengths = np.concatenate([np.zeros(0), *(rules[n].strengths for n in own)])
        return matrix + self.team.sum(((projections.conj() * strengths) @ projections.T).astype(matrix.dtype))


def _is_well_conditioned(overlap: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(overlap - _LEAST_OVERLAP_FOR_SINGLE * np.eye(len(overlap)))
    except np.linalg.LinAlgError:
        return False
    return True
