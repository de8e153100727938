"""The self-consistent field of a large cell with closed shells, from its lowest orbitals alone.

Building the whole Hamiltonian on the mesh and diagonalising it costs as much as five cycles that only apply
it to those orbitals. So each cycle corrects them by perturbation theory in the levels that were last known,
and the whole is solved only to confirm the result, and to give the empty orbitals.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from qmcforce.meanfield.periodic_dft import PeriodicDft
from qmcforce.meanfield.scf import Pulay, ScfSolution, fermi_occupations

# Orbitals are followed up to so many smearings above the highest filled level.
_WINDOW = 20
# In hartree. It bounds the corrections of the highest of them, which are empty anyway.
_LEAST_DENOMINATOR = 0.1
# A cycle lowers the residual at least this much, so the next one may be the last.
_PROGRESS = 2.5
# Over the smearing. A field that is further from self-consistency mixes the levels too much.
_LARGEST_CHANGE = 6.0


def iterate_low_levels(
    model: PeriodicDft,
    span: np.ndarray,
    count: int,
    start: tuple[np.ndarray, np.ndarray],
    temperature: float,
    tolerance: float,
    cycles: int,
) -> ScfSolution:
    """As `ScfProblem.iterate_smeared`, for `count` pairs of electrons. `start` has levels and vectors."""
    mesh, team, pulay = model.on_mesh, model.team, Pulay()
    # Processors can differ in their eigenvectors' signs, and each rank's points must hold the same orbitals.
    (known, vectors), span = team.broadcast(start), team.broadcast(span)
    frame, size = span @ vectors, _followed(known, count, temperature)
    levels, mixing = known[:size], np.eye(len(known), size)
    orbitals = mesh.orbitals(frame[:, :size])
    occupations = fermi_occupations(levels, count, temperature)[None]
    field, residual = (
        model.potential.potentials(mesh.densities(orbitals, occupations))[0],
        _LARGEST_CHANGE * temperature,
    )
    for _ in range(cycles):
        is_whole = not _PROGRESS * tolerance < residual <= _LARGEST_CHANGE * temperature
        if is_whole:
            known, vectors = team.broadcast(np.linalg.eigh(span.conj().T @ model.fock(field)[0] @ span))
            frame, size = span @ vectors, _followed(known, count, temperature)
            levels, mixing = known[:size], np.eye(len(known), size)
        else:
            applied = frame.conj().T @ model.fock_times(field[0], frame @ mixing, orbitals)
            levels, mixing = team.broadcast(_corrected(mixing, applied, known))
        orbitals = mesh.orbitals(frame @ mixing)
        occupations = fermi_occupations(levels, count, temperature)[None]
        change = model.potential.potentials(mesh.densities(orbitals, occupations))[0] - field
        residual = team.broadcast(float(np.sqrt(np.mean(change**2))))
        if is_whole and not residual >= tolerance:
            energy = model.energy(frame[:, :count], np.ascontiguousarray(orbitals[:, :count]))
            return ScfSolution(vectors, known, energy, residual)
        field = pulay.extrapolate(field + model.screen(change), change)
    return ScfSolution(vectors, known, np.nan, np.inf)


def _followed(levels: np.ndarray, count: int, temperature: float) -> int:
    return int(np.count_nonzero(levels < levels[: count + 1].max() + _WINDOW * temperature))


def _corrected(mixing: np.ndarray, applied: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levels and orbitals after one step, given H times the orbitals in a frame where H is about `known`."""
    size = mixing.shape[1]
    levels, rotation = np.linalg.eigh(mixing.conj().T @ applied)
    mixing = mixing @ rotation
    residuals = (applied @ rotation - mixing * levels)[size:]
    steps = -residuals / np.maximum(known[size:, None] - levels, _LEAST_DENOMINATOR)
    mixing[size:] += steps
    triangle = np.linalg.cholesky(mixing.conj().T @ mixing)
    orthonormal = scipy.linalg.solve_triangular(triangle, mixing.conj().T, lower=True).conj().T
    return levels + (residuals.conj() * steps).sum(axis=0).real, orthonormal
