"""Self-consistent fields in which the two spins, or several twists, each have orbitals of their own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from qmcforce.meanfield.mesh_potential import FULL_MOMENT
from qmcforce.meanfield.periodic_dft import PeriodicDft
from qmcforce.meanfield.pyscf_model import atomic_density
from qmcforce.meanfield.scf import Pulay, ScfModel, ScfSolution, fermi_occupations

_EMPTY = 1e-9
_NEAR = 0.01  # an orbital gradient, in hartree


class Channel(NamedTuple):
    """The orbitals of one spin at one twist."""

    model: PeriodicDft
    span: np.ndarray  # an orthonormal basis


class MeshProblem:
    """Each spin has channels of equal weight, which share its `counts` electrons and one Fermi level.

    A closed shell has one spin. A spin's levels and vectors are lists over its channels.
    """

    def __init__(self, by_spin: Sequence[Sequence[Channel]], counts: Sequence[int]) -> None:
        self._by_spin, self._counts = by_spin, counts
        self.potential, self._team = by_spin[0][0].model.potential, by_spin[0][0].model.team

    def iterate(
        self, field: np.ndarray, temperature: float, tolerance: float, cycles: int, damping: float
    ) -> tuple[list[list[Any]], float]:
        """The levels and vectors, and the residual. As in `ScfProblem.iterate_smeared`."""
        pulay = Pulay()
        for _ in range(cycles):
            # Processors can differ in their eigenvectors, and each rank's points must hold the same ones.
            solved = self._team.broadcast(
                [
                    [np.linalg.eigh(span.conj().T @ model.fock(row[None])[0] @ span) for model, span in own]
                    for own, row in zip(self._by_spin, field, strict=True)
                ]
            )
            change = self.field(solved, temperature)[0] - field
            residual = self._team.broadcast(float(np.sqrt(np.mean(change**2))))
            if not residual >= tolerance:
                break
            field = pulay.extrapolate(field + damping * self.potential.screen(change), change)
        return solved, residual

    def field(self, solved: Sequence[Sequence[Any]], temperature: float = 0.0) -> tuple[np.ndarray, float]:
        """With the energy for each channel. With no temperature, the lowest orbitals are wholly filled."""
        densities, energy = np.zeros((len(solved), self.potential.mesh.size)), 0.0
        for spin, (channels, own, count) in enumerate(zip(self._by_spin, solved, self._counts, strict=True)):
            levels = np.concatenate([levels for levels, _ in own])
            every = (
                fermi_occupations(levels, count, temperature)
                if temperature
                else 1.0 * (levels.argsort(kind="stable").argsort() < count)
            )
            shares = np.split(every / len(own), np.cumsum([len(levels) for levels, _ in own])[:-1])
            for (model, span), (_, vectors), share in zip(channels, own, shares, strict=True):
                if (used := share > _EMPTY).any():
                    orbitals = span @ vectors[:, used]
                    densities[spin] += model.on_mesh.densities(
                        model.on_mesh.orbitals(orbitals), share[None, used]
                    )[0]
                    energy += 2 / len(solved) * model.energy_off_mesh(orbitals, share[used])
        field, on_mesh = self.potential.potentials(densities)
        return field, energy + on_mesh + self.potential.nuclear_repulsion.energy


class FilledProblem:
    """Two spins with whole occupations, for a model with two spins whose field is a matrix."""

    def __init__(self, model: ScfModel, span: np.ndarray, counts: tuple[int, int]) -> None:
        self._model, self._span, self._counts = model, span, counts

    def first_vectors(self, mol: Any, moments: Sequence[float]) -> np.ndarray:
        """(2, size, size) in the field of superposed atoms with these moments."""
        sizes = np.diff(mol.aoslice_by_atom()[:, 2:]).ravel()
        polarised = np.repeat(np.clip(moments / mol.atom_charges(), -FULL_MOMENT, FULL_MOMENT), sizes)
        weights, orbitals = np.linalg.eigh(atomic_density(mol, self._model.overlap))
        both = np.hstack([np.sqrt(1 + sign * polarised)[:, None] * orbitals for sign in (1, -1)])
        field = self._model.field(both.astype(self._span.dtype), scipy.linalg.block_diag(weights, weights))[0]
        return np.linalg.eigh(self._focks(field))[1]

    def iterate(self, vectors: np.ndarray, tolerance: float, cycles: int, shift: float) -> ScfSolution:
        """As `ScfProblem.iterate`. Vectors and levels have a first axis for the spin."""
        pulay, occupations = Pulay(), scipy.linalg.block_diag(*map(np.ones, self._counts))
        for cycle in range(cycles + 1):
            filled = [own[:, :count] for own, count in zip(vectors, self._counts, strict=True)]
            field, energy = self._model.field(self._span @ np.hstack(filled), occupations)
            focks, densities = self._focks(field), np.array([own @ own.conj().T for own in filled])
            gradient = focks @ densities - densities @ focks
            residual = float(np.abs(gradient).max())
            if not residual >= tolerance or cycle == cycles:
                break
            # Pulay's method would as soon go to a saddle point, such as the restricted solution.
            mixed = pulay.extrapolate(focks, gradient) if residual < _NEAR or not shift else focks
            vectors = np.linalg.eigh(mixed - shift * densities)[1]
        vectors, levels = vectors.copy(), np.empty(vectors.shape[:2])
        for spin, count in enumerate(self._counts):
            for group in (slice(count), slice(count, None)):
                block = vectors[spin, :, group]
                levels[spin, group], rotation = np.linalg.eigh(block.conj().T @ focks[spin] @ block)
                vectors[spin, :, group] = block @ rotation
        return ScfSolution(vectors, levels, energy, residual)

    def _focks(self, field: np.ndarray) -> np.ndarray:
        return self._span.conj().T @ self._model.fock(field) @ self._span
