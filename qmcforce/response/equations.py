"""The condition that a mean field stays converged as the nuclei move: A κ = −b.

The coefficients change by dC = C U. Orthonormality fixes U but for the rotations κ, and those follow from
keeping the orbital gradient Σ_spin (n_i − n_p) F_pi at zero.
"""

from __future__ import annotations

import numpy as np
from pyscf.dft import libxc

from qmcforce.meanfield import MeanField
from qmcforce.meanfield.driver import molecule_in_pyscf
from qmcforce.response.rotations import Rotations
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

    def __init__(self, system: System, functional: str, field: MeanField, rotations: Rotations) -> None:
        model, filled = molecule_in_pyscf(system, functional), rotations.filled
        self._rotations, self._orbitals, self._method = rotations, field.orbitals, model.method
        if hasattr(self._method, "with_df"):
            self._method.with_df.build()  # else every product computes the integrals again
        self._focks = self._in_orbitals(model.fock(model.field(field.orbitals, filled)[0]))
        if not np.abs(self._gradient(self._focks)).max(initial=0) < _LARGEST_GRADIENT:
            raise NoResponse(f"these orbitals do not solve the '{functional}' mean field")
        self._closed = len(filled) == 1
        self._state = (
            (field.orbitals, 2 * filled[0]) if self._closed else (np.array([field.orbitals] * 2), filled)
        )
        self._induced = self._method.gen_response(*self._state, hermi=1)

    def gaps(self) -> np.ndarray:
        """The diagonal of A, but for the change of the field."""
        levels = np.diagonal(self._focks, axis1=1, axis2=2)
        return self._gradient(levels[:, :, None] - levels[:, None, :])

    def times(self, angles: np.ndarray) -> np.ndarray:
        """A κ for each row κ. A is symmetric: it is the Hessian of the mean field's energy."""
        return np.vstack([self._change(self._rotations.generators(part)) for part in _in_parts(angles)])

    def perturbations(self) -> np.ndarray:
        """b, for each of the 3N coordinates."""
        n_functions = len(self._orbitals)
        by_atom = self._method.Hessian().make_h1(*self._state)
        fock_slopes = np.reshape(by_atom, (len(self._focks), -1, n_functions, n_functions)).swapaxes(0, 1)
        rows = np.vstack(
            [
                self._gradient(self._in_orbitals(focks))
                + self._change(self._rotations.restoring(self._in_orbitals(overlaps)))
                for focks, overlaps in zip(
                    _in_parts(fock_slopes), _in_parts(self._overlap_slopes()), strict=True
                )
            ]
        ).reshape(self._method.mol.natm, 3, -1)
        # A translation changes nothing. The integration grid, which is held still here, breaks that slightly.
        return np.concatenate(rows - rows.mean(axis=0))

    def _overlap_slopes(self) -> np.ndarray:
        mol = self._method.mol
        by_bra = -mol.intor("int1e_ipovlp")
        slopes = np.zeros((mol.natm, *by_bra.shape))
        for atom, (first, last) in enumerate(mol.aoslice_by_atom()[:, 2:]):
            slopes[atom, :, first:last] = by_bra[:, first:last]
        return np.concatenate(slopes + slopes.mT)

    def _change(self, mixings: np.ndarray) -> np.ndarray:
        """Of the orbital gradient, for each matrix U, with the nuclei at rest."""
        half = self._orbitals @ (mixings * self._rotations.filled[:, None, None, :]) @ self._orbitals.T
        densities = half + half.mT
        potentials = self._induced(2 * densities[0] if self._closed else densities)
        turned = self._focks @ mixings[:, None]
        induced = self._in_orbitals(np.reshape(potentials, densities.shape)).swapaxes(0, 1)
        return self._gradient(turned + turned.mT + induced)

    def _gradient(self, focks: np.ndarray) -> np.ndarray:
        return (self._rotations.moved * self._rotations.select(focks)).sum(axis=-2)

    def _in_orbitals(self, matrices: np.ndarray) -> np.ndarray:
        return self._orbitals.T @ matrices @ self._orbitals


def _in_parts(rows: np.ndarray) -> list[np.ndarray]:
    """Each row becomes several matrices, so a large molecule's would not all fit in memory."""
    return np.split(rows, range(_CHANGES_AT_ONCE, len(rows), _CHANGES_AT_ONCE))
