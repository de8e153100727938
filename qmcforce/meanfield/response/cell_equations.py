"""The self-consistent response of a cell's smeared density functional, in reverse.

With primes for the changes of the Hamiltonian and the overlap between orbitals, the density matrix changes by

    Δ_pq = (f_p − f_q)/(ε_p − ε_q) H′_pq − (f_p ε_p − f_q ε_q)/(ε_p − ε_q) S′_pq,

less what the Fermi level's shift takes back (de Gironcoli, PRB 51, 6773, 1995). The density changes the
field, and that changes H′. What is wanted is Σ Z*_pi (H′_pi − ε_i S′_pi) for every coordinate. The response
is symmetric, so one solution with Z's own density as the source serves them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmcforce.meanfield import MeanField
from qmcforce.meanfield.driver import SMEARINGS
from qmcforce.meanfield.models import hamiltonians_of
from qmcforce.meanfield.periodic_dft import PeriodicDft
from qmcforce.meanfield.response.cell_adjoint import CellAdjoint, FixedState, Seeds
from qmcforce.meanfield.response.equations import NoResponse
from qmcforce.meanfield.scf import fermi_occupations, least_residual
from qmcforce.runtime.parallel import Team
from qmcforce.system import System

# Over the smearing. It is many times what the mean field's solver leaves.
_LARGEST_MISMATCH = 0.1
_EMPTY = 1e-6
_TOLERANCE, _ROUGH_TOLERANCE, _MOST_ROUNDS, _HISTORY = 3e-4, 0.4, 60, 10
ROWS_AT_ONCE = 33
# The most numbers in an array over points, rows and filled orbitals.
_BATCH_NUMBERS = 2**18


class SolvedSpin(NamedTuple):
    """One spin's orbitals, or those that both share."""

    model: PeriodicDft
    state: FixedState
    levels: np.ndarray
    by_spin: np.ndarray  # (spins that share them, filled) the occupations


class SolvedCell(NamedTuple):
    spins: list[SolvedSpin]
    densities: np.ndarray  # a row for each of those
    smearing: float  # with which the orbitals are self-consistent


class CellEquations:
    """Matrices are between all orbitals and those with any occupation. Lists are over `SolvedCell.spins`.

    A restricted open shell is given the response of its two spins' mean occupations, which is only a model.
    """

    def __init__(self, solved: SolvedCell) -> None:
        self._spins = [_SpinEquations(own, solved.smearing) for own in solved.spins]
        self._potential, self._team = solved.spins[0].model.potential, solved.spins[0].model.team
        self._response, self._potential_slopes = self._potential.linearised(solved.densities)
        self.n_filled = [len(own.state.occupations) for own in solved.spins]

    def slopes(self, weights: Sequence[np.ndarray], n_exact: int) -> np.ndarray:
        """From Z (rows, orbitals, filled) to (rows, 3N + 6). Rows after `n_exact` are screened roughly."""
        found = []
        for first in range(0, len(weights[0]), ROWS_AT_ONCE):
            rows = [own[first : first + ROWS_AT_ONCE] for own in weights]
            fields, matrices = self._induced(rows, np.arange(first, first + len(rows[0])) < n_exact)
            parts = zip(self._spins, rows, matrices, fields.swapaxes(0, 1), strict=True)
            slopes, densities = zip(*(spin.slopes(*own) for spin, *own in parts), strict=True)
            found.append(np.sum(slopes, axis=0) + self._potential_slopes(np.stack(densities, axis=1)))
        return np.concatenate(found)

    def _induced(self, weights: list[np.ndarray], exact: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The self-consistent change of the field (rows, spins, points), and its matrices."""
        fields = np.zeros((len(exact), len(weights), self._potential.mesh.size))
        matrices, active = [np.zeros_like(own) for own in weights], np.arange(len(exact))
        history, limits = np.zeros((2, len(exact), 0, fields[0].size)), None
        for _ in range(_MOST_ROUNDS):
            parts = zip(self._spins, weights, matrices, strict=True)
            densities = np.stack(
                [spin.densities(own[active], its[active]) for spin, own, its in parts], axis=1
            )
            steps = self._potential.screen(self._response(densities) - fields[active]).reshape(
                len(active), -1
            )
            sizes = np.linalg.norm(steps, axis=1)
            limits = sizes * np.where(exact, _TOLERANCE, _ROUGH_TOLERANCE) if limits is None else limits
            newest = np.array([fields[active].reshape(steps.shape) + steps, steps])[:, :, None]
            history = np.concatenate([history[:, :, -_HISTORY:], newest], axis=2)
            fields[active] = _extrapolated(*history).reshape(densities.shape)
            for index, spin in enumerate(self._spins):
                matrices[index][active] = spin.matrices(fields[active, index])
            goes_on = self._team.broadcast(sizes > limits[active])
            if not goes_on.any():
                return fields, matrices
            active, history = active[goes_on], history[:, goes_on]
        raise NoResponse(f"its equations did not converge in {_MOST_ROUNDS} rounds")


class _SpinEquations:
    def __init__(self, solved: SolvedSpin, smearing: float) -> None:
        model, state, self._levels, by_spin = solved
        self._model, self._adjoint, self._n_filled = model, CellAdjoint(model, state), len(state.occupations)
        self._softness = -(by_spin * (1 - by_spin)).mean(axis=0) / smearing  # df/dε
        self._real, self._number = self._adjoint.precision.real, self._adjoint.number
        self._orbitals: np.ndarray = state.orbitals.astype(self._number)
        self._values: np.ndarray = model.on_mesh.values.astype(self._number, copy=False)
        self._filled: np.ndarray = model.on_mesh.orbitals(state.filled).astype(self._number, copy=False)
        self._by_fock, self._by_overlap = _divided_differences(
            self._levels, state.occupations, self._softness
        )

    def slopes(
        self, weights: np.ndarray, matrices: np.ndarray, fields: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As from `CellAdjoint`, given the changes of the field and their matrices."""
        of_fock, of_overlap = self._mixings(matrices)
        of_levels = weights * self._levels[: self._n_filled]
        return self._adjoint.slopes(Seeds(weights + of_fock, -of_levels - of_overlap, fields))

    def densities(self, weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Re Σ φ_p mixings_pi φ_i* on the mesh, for each row's Z and what its potential adds."""
        mixings = weights + self._mixings(matrices)[0]
        columns = self._orbitals @ np.hstack(list(mixings), dtype=self._number)
        densities = np.empty((len(mixings), len(self._values)))
        for block in self._blocks(len(mixings)):
            changes = (self._values[block] @ columns).reshape(-1, len(mixings), self._n_filled)
            densities[:, block] = np.einsum(
                "pki,pi->kp", changes.view(self._real), self._filled[block].view(self._real)
            )
        return self._model.on_mesh.joined(densities)

    def matrices(self, potentials: np.ndarray) -> np.ndarray:
        weighted = self._model.mesh.weight * potentials.T[self._model.on_mesh.own]
        weighted = weighted.astype(self._real, order="C")
        total: np.ndarray = np.zeros((self._values.shape[1], len(potentials) * self._n_filled), self._number)
        for block in self._blocks(len(potentials)):
            products = weighted[block, :, None] * self._filled[block, None].conj().view(self._real)
            total += self._values[block].T @ products.view(self._number).reshape(len(products), -1)
        total = self._model.team.sum(total)
        return (
            (self._orbitals.T @ total).conj().reshape(len(self._levels), len(potentials), -1).swapaxes(0, 1)
        )

    def _mixings(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a potential with these matrices adds to the weights of H′, and of −S′."""
        of_fock, of_overlap = self._by_fock * matrices, self._by_overlap * matrices
        filled = range(self._n_filled)
        if total := self._softness.sum():
            shifts = np.outer(matrices[:, filled, filled].real @ (self._softness / total), self._softness)
            of_fock[:, filled, filled] -= shifts
            of_overlap[:, filled, filled] -= shifts * self._levels[filled]
        return of_fock, of_overlap

    def _blocks(self, rows: int) -> list[slice]:
        count = max(256, _BATCH_NUMBERS // (rows * self._n_filled))
        return [slice(first, first + count) for first in range(0, len(self._values), count)]


def _extrapolated(values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Pulay's combination for each row of (rows, history, points)."""
    return (least_residual(residuals @ residuals.mT)[:, None] @ values)[:, 0]


def solved_cell(
    system: System, functional: str, field: MeanField, kpoint: np.ndarray, team: Team | None
) -> SolvedCell:
    hamiltonians, fields = hamiltonians_of(system, functional, kpoint, team), field.by_spin()
    counts = (system.n_up, system.n_down)
    groups = [[count] for count in counts] if field.is_unrestricted else [list(dict.fromkeys(counts))]
    for smearing in SMEARINGS:
        parts, densities = [], []
        for (model, phases), own, group in zip(
            (hamiltonians[0], hamiltonians[-1]), fields, groups, strict=False
        ):
            assert isinstance(model, PeriodicDft)
            by_spin = np.array([fermi_occupations(own.levels, count, smearing) for count in group])
            by_spin = by_spin[:, by_spin[0] > _EMPTY]
            orbitals = own.orbitals * phases.conj()[:, None]
            orbitals = orbitals if model.kpoint.any() else np.ascontiguousarray(orbitals.real)
            on_mesh = model.on_mesh.orbitals(orbitals[:, : by_spin.shape[1]])
            densities.append(model.on_mesh.densities(on_mesh, by_spin))
            parts.append((model, orbitals, own.levels, by_spin, on_mesh))
        potentials = parts[0][0].potential.potentials(np.vstack(densities))[0]
        spins, mismatch = [], 0.0
        for (model, orbitals, levels, by_spin, on_mesh), rows in zip(
            parts, np.split(potentials, len(parts)), strict=True
        ):
            state = FixedState(orbitals, by_spin.mean(axis=0), rows.mean(axis=0))
            expected = model.overlap @ state.filled * levels[: by_spin.shape[1]]
            residual = model.fock_times(state.field, state.filled, on_mesh) - expected
            mismatch = max(mismatch, np.abs(orbitals.conj().T @ residual).max())
            spins.append(SolvedSpin(model, state, levels, by_spin))
        if len(groups[0]) == 2 or mismatch < _LARGEST_MISMATCH * smearing:
            return SolvedCell(spins, np.array([own.mean(axis=0) for own in densities]), smearing)
    raise NoResponse(f"these orbitals do not solve the '{functional}' mean field")


def _divided_differences(
    levels: np.ndarray, occupations: np.ndarray, softness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of f and of f ε, (orbitals, filled). Between equal levels they are derivatives.

    Δ is Hermitian, and its columns for empty orbitals are left out, so their rows count twice.
    """
    n, every = len(occupations), np.pad(occupations, (0, len(levels) - len(occupations)))
    gaps, twice = levels[:, None] - levels[:n], 1 + (np.arange(len(levels))[:, None] >= n)
    equal = np.abs(gaps) < 1e-7
    of_f = np.where(equal, softness, (every[:, None] - occupations) / np.where(equal, 1, gaps))
    return twice * of_f, twice * (every[:, None] + levels[:n] * of_f)
