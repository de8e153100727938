"""The first-order change of a cell's smeared LDA, for every coordinate and strain at once.

With primes for the changes of the Hamiltonian and the overlap between orbitals, the density matrix changes by

    Δ_pq = (f_p − f_q)/(ε_p − ε_q) H′_pq − (f_p ε_p − f_q ε_q)/(ε_p − ε_q) S′_pq,

less what the Fermi level's shift takes back (de Gironcoli, PRB 51, 6773, 1995). The density changes the
field, and that changes H′, so the field is iterated to self-consistency.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from qmcforce.meanfield import MeanField, quadrature
from qmcforce.meanfield.driver import SMEARINGS, hamiltonian_of
from qmcforce.meanfield.periodic_lda import PeriodicLda
from qmcforce.meanfield.response.cell_slopes import FixedState, Slopes, cell_slopes
from qmcforce.meanfield.response.equations import NoResponse
from qmcforce.meanfield.scf import Pulay, fermi_occupations
from qmcforce.system import System

# In hartree: many times what the mean field's solver leaves.
_LARGEST_MISMATCH = 2e-3
_EMPTY = 1e-7
_TOLERANCE, _MOST_ROUNDS = 2e-4, 60
# The most numbers in an array over points, coordinates and filled orbitals.
_BATCH_NUMBERS = 2**21


class CellEquations:
    """For closed shells. Matrices are between all orbitals and those with any occupation."""

    def __init__(self, system: System, field: MeanField, kpoint: np.ndarray) -> None:
        model, phases = hamiltonian_of(system, "lda", kpoint)
        assert isinstance(model, PeriodicLda)
        self._model, self._levels = model, field.levels
        smearing, self._state = _solved_state(
            model, field.orbitals * phases.conj()[:, None], field.levels, system.n_up
        )
        self._values = model.values @ self._state.orbitals
        occupations = self._state.occupations
        self._filled = np.ascontiguousarray(self._values[:, : len(occupations)])
        self._softness = -occupations * (1 - occupations) / smearing  # df/dε
        self._by_fock, self._by_overlap = _divided_differences(field.levels, occupations, self._softness)
        self._kernel = quadrature.exchange_correlation_kernel(
            (np.abs(self._filled) ** 2 @ occupations)[None]
        )[0, 0]
        self._hartree, self._screening = (
            _for_real_functions(own, model.mesh) for own in (2 * model.coulomb, model.screening)
        )

    def couplings(self) -> np.ndarray:
        """(3N + 6, orbitals, filled) H′_pi − ε_i S′_pi, with the change of the field in it."""
        slopes = cell_slopes(self._model, self._state)
        count = max(1, _BATCH_NUMBERS // self._filled.size)
        batches = (
            Slopes(*(own[first : first + count] for own in slopes))
            for first in range(0, len(slopes.fock), count)
        )
        focks = np.concatenate([self._self_consistent(batch) for batch in batches])
        return focks - slopes.overlap * self._levels[: focks.shape[-1]]

    def _self_consistent(self, slopes: Slopes) -> np.ndarray:
        """H′ for some coordinates."""
        fields, mixers = np.zeros_like(slopes.field), [Pulay() for _ in slopes.field]
        first = None
        for _ in range(_MOST_ROUNDS):
            focks = slopes.fock + self._matrices(slopes.potential + fields)
            density = slopes.density + self._densities(focks, slopes.overlap)
            changes = slopes.field + self._filtered(density, self._hartree) + self._kernel * density - fields
            steps = self._filtered(changes, self._screening)
            sizes = np.linalg.norm(steps, axis=1)
            first = sizes.max() if first is None else first
            if sizes.max() <= _TOLERANCE * first:
                return focks
            fields = np.array(
                [own.extrapolate(*pair) for own, *pair in zip(mixers, fields + steps, steps, strict=True)]
            )
        raise NoResponse(f"its equations did not converge in {_MOST_ROUNDS} rounds")

    def _matrices(self, potentials: np.ndarray) -> np.ndarray:
        products = self._model.weight * potentials.T[:, :, None] * self._filled.conj()[:, None]
        matrices = (self._values.T @ products.reshape(len(products), -1)).conj()
        return matrices.reshape(-1, *products.shape[1:]).swapaxes(0, 1)

    def _densities(self, focks: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        mixings = self._by_fock * focks - self._by_overlap * overlaps
        filled = np.arange(focks.shape[-1])
        if total := self._softness.sum():
            shifts = (focks[:, filled, filled] - self._levels[filled] * overlaps[:, filled, filled]).real
            mixings[:, filled, filled] -= np.outer(shifts @ (self._softness / total), self._softness)
        # Δ is Hermitian, and its columns for empty orbitals are left out.
        mixings[:, len(filled) :] *= 2
        changes = (self._values @ mixings.swapaxes(0, 1).reshape(len(self._levels), -1)).reshape(
            len(self._values), len(focks), -1
        )
        return np.einsum("pki,pi->kp", changes.view(float), self._filled.view(float))

    def _filtered(self, functions: np.ndarray, factors: np.ndarray) -> np.ndarray:
        mesh, axes = self._model.mesh, (1, 2, 3)
        transform = fft.rfftn(functions.reshape(-1, *mesh), axes=axes) * factors
        return fft.irfftn(transform, mesh, axes=axes).reshape(functions.shape)


def _solved_state(
    model: PeriodicLda, orbitals: np.ndarray, levels: np.ndarray, count: int
) -> tuple[float, FixedState]:
    """With the smearing at which these orbitals are self-consistent."""
    found = []
    for smearing in SMEARINGS:
        occupations = fermi_occupations(levels, count, smearing)
        occupations = occupations[occupations > _EMPTY]
        field = model.field(orbitals[:, : len(occupations)], occupations[None])[0]
        mismatch = np.abs(orbitals.conj().T @ model.fock(field)[0] @ orbitals - np.diag(levels)).max()
        found.append((mismatch, smearing, FixedState(orbitals, occupations, field)))
    mismatch, smearing, state = min(found, key=lambda entry: entry[0])
    if not mismatch < _LARGEST_MISMATCH:
        raise NoResponse("these orbitals do not solve the 'lda' mean field")
    return smearing, state


def _divided_differences(
    levels: np.ndarray, occupations: np.ndarray, softness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of f and of f ε, (orbitals, filled). Between equal levels they are derivatives."""
    n, every = len(occupations), np.pad(occupations, (0, len(levels) - len(occupations)))
    gaps = levels[:, None] - levels[:n]
    equal = np.abs(gaps) < 1e-7
    of_f = np.where(equal, softness, (every[:, None] - occupations) / np.where(equal, 1, gaps))
    return of_f, every[:, None] + levels[:n] * of_f


def _for_real_functions(factors: np.ndarray, mesh: tuple[int, ...]) -> np.ndarray:
    """Half of the transform. In a skewed cell, the factors at ±G differ on the mesh's boundary."""
    whole = factors.reshape(mesh)
    return ((whole + np.roll(np.flip(whole), 1, axis=(0, 1, 2))) / 2)[..., : mesh[2] // 2 + 1]
