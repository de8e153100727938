"""The complete orthonormal set in which imported orbitals are expressed.

It starts as a stand-in for a mean field, which costs no self-consistency. The true one replaces it only
when its levels are needed. Φ is the same in both.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.linalg

from qmcforce.errors import InputError
from qmcforce.meanfield import MeanField
from qmcforce.realspace.parameters import Orbitals
from qmcforce.system import System
from qmcforce.system.twists import twist_at
from qmcforce.wavefunctions.forms.frames import canonical_frame

# A basis direction is dropped if its overlap eigenvalue and its weight in the orbitals are below these.
_NEARLY_DEPENDENT, _UNUSED = 1e-7, 1e-10


def one_electron_matrix(system: System, twist: tuple[float, ...], integral: str) -> np.ndarray:
    if not system.periodic:
        return system.mol.intor_symmetric(integral)
    kpoint = twist_at(system, twist).kpoint
    matrix = np.asarray(system.mol.pbc_intor(integral, hermi=1, kpts=kpoint))
    return matrix.astype(complex) if kpoint.any() else matrix.real


def stand_in(overlap: np.ndarray, kinetic: np.ndarray, used: np.ndarray, occupied: np.ndarray) -> MeanField:
    """It spans the orbitals `used`, and starts with those `occupied`. It has no energy.

    Its levels are rough: the kinetic energy of an empty orbital and, by the virial theorem, minus that of
    an occupied one.
    """
    values, directions = np.linalg.eigh(overlap)
    weights = values * (np.abs(directions.conj().T @ used) ** 2).max(axis=1)
    kept = (values >= _NEARLY_DEPENDENT) | (weights >= _UNUSED)
    span = directions[:, kept] / np.sqrt(values[kept])
    energies, rotation = np.linalg.eigh(span.conj().T @ kinetic @ span)
    span = span @ rotation
    frame = canonical_frame(energies, span.conj().T @ overlap @ occupied)
    vectors = np.hstack([frame.occupied[:, ::-1], frame.empty])
    levels = energies @ np.abs(vectors) ** 2
    levels[: occupied.shape[1]] *= -1
    return MeanField(np.ascontiguousarray(span @ vectors), levels, overlap, np.nan, int((~kept).sum()))


def rebased(old: Orbitals, field: MeanField) -> Orbitals:
    """The same Φ, in the orbitals of another mean field at the same geometry."""
    if field.dropped > old.mean_field.dropped:
        raise InputError(
            "The orbitals use nearly dependent directions of the basis, which a mean field drops"
        )
    assert old.form is not None
    rotation = field.orbitals.conj().T @ field.overlap @ old.mean_field.orbitals
    return dataclasses.replace(old, mean_field=field, form=old.form.rotated(rotation))


def dragged(old: Orbitals, system: System, phases: np.ndarray) -> Orbitals:
    """At a new geometry with no mean field: the old coefficients, made orthonormal in their order."""
    overlap = one_electron_matrix(system, old.twist, "int1e_ovlp")
    vectors = phases[:, None] * old.mean_field.orbitals
    lower = np.linalg.cholesky(vectors.conj().T @ overlap @ vectors)
    vectors = np.ascontiguousarray(
        scipy.linalg.solve_triangular(lower, vectors.conj().T, lower=True).conj().T
    )
    field = MeanField(vectors, old.mean_field.levels, overlap, np.nan, old.mean_field.dropped)
    return dataclasses.replace(old, mean_field=field)
