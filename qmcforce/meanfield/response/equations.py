"""The condition that a mean field stays converged as the nuclei move: A κ = −b.

The coefficients change by dC = C U. Orthonormality fixes U but for the rotations κ, and those follow from
keeping the orbital gradient Σ_spin (n_i − n_p) F_pi at zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf.dft import libxc

from qmcforce.meanfield import MeanField
from qmcforce.meanfield.derivatives import moving_basis_slopes
from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.system import System

# In hartree: several times what the mean field's solver accepts.
_LARGEST_GRADIENT = 1e-3
_CHANGES_AT_ONCE = 48


class NoResponse(Exception):
    """The orbitals have no derivative that can be computed. The text says why."""


def is_supported(functional: str) -> bool:
    """Hartree-Fock, LDA, GGA and their hybrids."""
    name = functional.lower()
    return name in ("hf", "lda") or (libxc.xc_type(name) in ("HF", "LDA", "GGA") and not libxc.is_nlc(name))


class Equations:
    """Matrices are in the basis of the mean field's orbitals. Each row of a result is over the rotations."""

    def __init__(self, system: System, model: Any, field: MeanField, rotations: Rotations) -> None:
        self._mol, self._rotations, self._orbitals = system.mol, rotations, field.orbitals
        self._occupied = slice(np.flatnonzero(rotations.filled.any(axis=0))[-1] + 1)
        self._state = field.orbitals[:, self._occupied], rotations.filled[:, self._occupied]
        self._model = model
        self._focks = self._in_orbitals(self._model.fock(self._model.field(*self._state)[0]))
        self._induce = self._model.induction(*self._state)

    @property
    def is_solved(self) -> bool:
        """Whether the orbitals are those of the model."""
        return bool(np.abs(self._gradient(self._focks)).max(initial=0) < _LARGEST_GRADIENT)

    def gaps(self) -> np.ndarray:
        """The diagonal of A, but for the change of the field."""
        levels = np.diagonal(self._focks, axis1=1, axis2=2)
        return self._gradient(levels[:, :, None] - levels[:, None, :])

    def times(self, angles: np.ndarray) -> np.ndarray:
        """A κ for each row κ. A is symmetric: it is the Hessian of the mean field's energy."""
        return np.vstack([self._change(self._rotations.generators(part)) for part in _in_parts(angles)])

    def perturbations(self) -> np.ndarray:
        """b, for each of the 3N coordinates."""
        overlap_slopes = np.concatenate(moving_basis_slopes(self._mol, self._mol.intor("int1e_ipovlp")))
        fock_slopes = self._model.fock_slopes(*self._state)
        parts = [
            self._gradient(self._orbitals.T @ focks)
            + self._change(self._rotations.restoring(self._in_orbitals(overlaps)))
            for focks, overlaps in zip(_in_parts(fock_slopes), _in_parts(overlap_slopes), strict=True)
        ]
        rows = np.vstack(parts).reshape(self._mol.natm, 3, -1)
        # A translation changes nothing. The integration grid, which is held still here, breaks that slightly.
        return np.concatenate(rows - rows.mean(axis=0))

    def _change(self, mixings: np.ndarray) -> np.ndarray:
        """Of the orbital gradient, for each matrix U, with the nuclei at rest."""
        turned = self._focks @ mixings[:, None]
        induced = self._orbitals.T @ self._induce(self._orbitals @ mixings[..., self._occupied])
        return self._gradient(turned + turned.mT) + self._gradient(induced)

    def _gradient(self, focks: np.ndarray) -> np.ndarray:
        return (self._rotations.moved * self._rotations.select(focks)).sum(axis=-2)

    def _in_orbitals(self, matrices: np.ndarray) -> np.ndarray:
        return self._orbitals.T @ matrices @ self._orbitals


def _in_parts(rows: np.ndarray) -> list[np.ndarray]:
    """Each row becomes several matrices, so a large molecule's would not all fit in memory."""
    return np.split(rows, range(_CHANGES_AT_ONCE, len(rows), _CHANGES_AT_ONCE))
