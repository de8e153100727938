"""The self-consistent response of a cell's smeared LDA, in reverse.

With primes for the changes of the Hamiltonian and the overlap between orbitals, the density matrix changes by

    Δ_pq = (f_p − f_q)/(ε_p − ε_q) H′_pq − (f_p ε_p − f_q ε_q)/(ε_p − ε_q) S′_pq,

less what the Fermi level's shift takes back (de Gironcoli, PRB 51, 6773, 1995). The density changes the
field, and that changes H′. What is wanted is Σ Z*_pi (H′_pi − ε_i S′_pi) for every coordinate. The response
is symmetric, so one solution with Z's own density as the source serves them all.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from qmcforce.meanfield import MeanField, quadrature
from qmcforce.meanfield.driver import SMEARINGS, hamiltonian_of
from qmcforce.meanfield.periodic_lda import PeriodicLda
from qmcforce.meanfield.response.cell_adjoint import CellAdjoint, FixedState, Seeds
from qmcforce.meanfield.response.equations import NoResponse
from qmcforce.meanfield.scf import fermi_occupations, least_residual
from qmcforce.runtime.parallel import Team
from qmcforce.system import System

# Over the smearing. It is many times what the mean field's solver leaves.
_LARGEST_MISMATCH = 0.1
_EMPTY = 1e-6
_TOLERANCE, _ROUGH_TOLERANCE, _MOST_ROUNDS, _HISTORY = 3e-4, 0.4, 60, 10
_ROWS_AT_ONCE = 33
# The most numbers in an array over points, rows and filled orbitals.
_BATCH_NUMBERS = 2**18


class CellEquations:
    """Matrices are between all orbitals and those with any occupation.

    An open shell is given the response of its two spins' mean occupations, which is only a model of it.
    """

    def __init__(self, system: System, field: MeanField, kpoint: np.ndarray, team: Team) -> None:
        model, phases = hamiltonian_of(system, "lda", kpoint, team)
        assert isinstance(model, PeriodicLda)
        self._model, self._levels = model, field.levels
        orbitals = field.orbitals * phases.conj()[:, None]
        state, by_spin, smearing = solved_state(model, orbitals, field.levels, system)
        self._softness = -(by_spin * (1 - by_spin)).mean(axis=0) / smearing  # df/dε
        self._adjoint, occupations, density = CellAdjoint(model, state), state.occupations, state.density
        self.n_filled, self._real, self._number = (
            len(occupations),
            self._adjoint.precision.real,
            self._adjoint.number,
        )
        self._orbitals = orbitals.astype(self._number)
        self._values: np.ndarray = model.on_mesh.values.astype(self._number, copy=False)
        self._filled: np.ndarray = model.on_mesh.orbitals(state.filled).astype(self._number, copy=False)
        self._by_fock, self._by_overlap = _divided_differences(field.levels, occupations, self._softness)
        self._kernel = quadrature.exchange_correlation_kernel(density[None])[0, 0]
        self._hartree, self._screening = (
            _for_real_functions(own, model.mesh) for own in (2 * model.coulomb, model.screening)
        )

    def slopes(self, weights: np.ndarray, n_exact: int) -> np.ndarray:
        """From Z (rows, orbitals, filled) to (rows, 3N + 6). Rows after `n_exact` are screened roughly."""
        found = []
        for first in range(0, len(weights), _ROWS_AT_ONCE):
            rows = weights[first : first + _ROWS_AT_ONCE]
            fields, matrices = self._induced(rows, np.arange(first, first + len(rows)) < n_exact)
            of_fock, of_overlap = self._mixings(matrices)
            seeds = Seeds(rows + of_fock, -rows * self._levels[: self.n_filled] - of_overlap, fields)
            found.append(self._adjoint.slopes(seeds))
        return np.concatenate(found)

    def _induced(self, weights: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The self-consistent change of the field for each row, and its matrix."""
        fields, matrices = np.zeros((len(weights), len(self._kernel))), np.zeros_like(weights)
        active, history, limits = (
            np.arange(len(weights)),
            np.zeros((2, len(weights), 0, fields.shape[1])),
            None,
        )
        for _ in range(_MOST_ROUNDS):
            density = self._densities(weights[active] + self._mixings(matrices[active])[0])
            change = self._filtered(density, self._hartree) + self._kernel * density - fields[active]
            steps = self._filtered(change, self._screening)
            sizes = np.linalg.norm(steps, axis=1)
            limits = sizes * np.where(exact, _TOLERANCE, _ROUGH_TOLERANCE) if limits is None else limits
            newest = np.array([fields[active] + steps, steps])[:, :, None]
            history = np.concatenate([history[:, :, -_HISTORY:], newest], axis=2)
            fields[active] = _extrapolated(*history)
            matrices[active] = self._matrices(fields[active])
            goes_on = self._model.team.broadcast(sizes > limits[active])
            if not goes_on.any():
                return fields, matrices
            active, history = active[goes_on], history[:, goes_on]
        raise NoResponse(f"its equations did not converge in {_MOST_ROUNDS} rounds")

    def _mixings(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a potential with these matrices adds to the weights of H′, and of −S′."""
        of_fock, of_overlap, filled = (
            self._by_fock * matrices,
            self._by_overlap * matrices,
            range(self.n_filled),
        )
        if total := self._softness.sum():
            shifts = np.outer(matrices[:, filled, filled].real @ (self._softness / total), self._softness)
            of_fock[:, filled, filled] -= shifts
            of_overlap[:, filled, filled] -= shifts * self._levels[filled]
        return of_fock, of_overlap

    def _blocks(self, rows: int) -> list[slice]:
        count = max(64, _BATCH_NUMBERS // (rows * self.n_filled))
        return [slice(first, first + count) for first in range(0, len(self._values), count)]

    def _densities(self, mixings: np.ndarray) -> np.ndarray:
        """Re Σ φ_p mixings_pi φ_i* on the mesh, for each row."""
        columns = self._orbitals @ np.hstack(list(mixings), dtype=self._number)
        densities = np.empty((len(mixings), len(self._values)))
        for block in self._blocks(len(mixings)):
            changes = (self._values[block] @ columns).reshape(-1, len(mixings), self.n_filled)
            densities[:, block] = np.einsum(
                "pki,pi->kp", changes.view(self._real), self._filled[block].view(self._real)
            )
        return self._model.on_mesh.joined(densities)

    def _matrices(self, potentials: np.ndarray) -> np.ndarray:
        weighted = (self._model.weight * potentials.T[self._model.on_mesh.own]).astype(self._real, order="C")
        total: np.ndarray = np.zeros((self._values.shape[1], len(potentials) * self.n_filled), self._number)
        for block in self._blocks(len(potentials)):
            products = weighted[block, :, None] * self._filled[block, None].conj().view(self._real)
            total += self._values[block].T @ products.view(self._number).reshape(len(products), -1)
        total = self._model.team.sum(total)
        return (
            (self._orbitals.T @ total).conj().reshape(len(self._levels), len(potentials), -1).swapaxes(0, 1)
        )

    def _filtered(self, functions: np.ndarray, factors: np.ndarray) -> np.ndarray:
        mesh, axes = self._model.mesh, (1, 2, 3)
        transform = fft.rfftn(functions.reshape(-1, *mesh), axes=axes) * factors
        return fft.irfftn(transform, mesh, axes=axes).reshape(functions.shape)


def _extrapolated(values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Pulay's combination for each row of (rows, history, points)."""
    return (least_residual(residuals @ residuals.mT)[:, None] @ values)[:, 0]


def solved_state(
    model: PeriodicLda, orbitals: np.ndarray, levels: np.ndarray, system: System
) -> tuple[FixedState, np.ndarray, float]:
    """With each spin's occupations, and the smearing with which these orbitals are self-consistent."""
    counts = tuple(dict.fromkeys((system.n_up, system.n_down)))
    for smearing in SMEARINGS:
        by_spin = np.array([fermi_occupations(levels, count, smearing) for count in counts])
        by_spin = by_spin[:, by_spin[0] > _EMPTY]
        filled = orbitals[:, : by_spin.shape[1]]
        on_mesh = model.on_mesh.orbitals(filled)
        densities = model.on_mesh.densities(on_mesh, by_spin)
        field = model.potentials(densities)[0].mean(axis=0)
        residual = (
            model.fock_times(field, filled, on_mesh) - model.overlap @ filled * levels[: filled.shape[1]]
        )
        if len(counts) == 2 or np.abs(orbitals.conj().T @ residual).max() < _LARGEST_MISMATCH * smearing:
            state = FixedState(orbitals, by_spin.mean(axis=0), densities.mean(axis=0), field)
            return state, by_spin, smearing
    raise NoResponse("these orbitals do not solve the 'lda' mean field")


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


def _for_real_functions(factors: np.ndarray, mesh: tuple[int, ...]) -> np.ndarray:
    """Half of the transform. In a skewed cell, the factors at ±G differ on the mesh's boundary."""
    whole = factors.reshape(mesh)
    return ((whole + np.roll(np.flip(whole), 1, axis=(0, 1, 2))) / 2)[..., : mesh[2] // 2 + 1]
