"""A local or gradient-corrected density functional on a mesh.

Densities are (spins, points), with one spin's alone for a closed shell. The energy is a sum over the points
of f(u), where u holds the density and its differences, and all derivatives here are exactly those of that sum
(White and Bird, PRB 50, 4954, 1994).
"""

from __future__ import annotations

import functools

import numpy as np
from pyscf.dft import libxc, numint

from qmcforce.meanfield.mesh import VOIGT, Mesh
from qmcforce.meanfield.quadrature import PERDEW_ZUNGER


@functools.cache
def is_semilocal(functional: str) -> bool:
    """Whether it is an LDA or a GGA. False for a name that PySCF does not know."""
    try:
        is_plain = not (libxc.is_hybrid_xc(functional) or libxc.is_nlc(functional))
        return is_plain and libxc.xc_type(functional) in ("LDA", "GGA")
    except (KeyError, ValueError, IndexError, RuntimeError, NotImplementedError):
        return False


class ExchangeCorrelation:
    """The functional at one density. `order` 2 allows `response` and `strain_of_potentials`."""

    def __init__(self, functional: str, mesh: Mesh, densities: np.ndarray, order: int = 1) -> None:
        name, self._mesh = PERDEW_ZUNGER if functional == "lda" else functional, mesh
        self._has_gradient, spins = libxc.xc_type(name) == "GGA", len(densities)
        self._variables = self._of(np.maximum(densities, 0))
        u, shape = self._variables, self._variables.shape[:2]
        total = 2 * u[:, 0].mean(axis=0)
        terms = numint.NumInt().eval_xc_eff(
            name,
            np.ascontiguousarray(u if spins == 2 else 2 * u[0]),
            order,
            xctype=libxc.xc_type(name),
            spin=spins - 1,
        )
        self.energy = float(mesh.weight * terms[0] @ total)
        self._first = terms[1].reshape(u.shape)
        self._second = (2 / spins) * terms[2].reshape(*shape, *shape, -1) if order > 1 else np.zeros(0)

    @property
    def potentials(self) -> np.ndarray:
        return self._pulled_back(self._first)

    def response(self, changes: np.ndarray) -> np.ndarray:
        """The changes of `potentials`, for rows (..., spins, points) of changes of the densities."""
        return self._pulled_back(self._changed(self._of(changes)))

    @property
    def strain(self) -> np.ndarray:
        """(6,) of the energy, if the densities at the points stay."""
        spins = len(self._first)
        return self.energy * np.repeat([1, 0], 3) + (2 / spins) * self._of_gradients(
            self._first, self._variables
        )

    def strain_of_potentials(self, weights: np.ndarray) -> np.ndarray:
        """(6,) of Σ_spins ∫ weights × potentials, through the gradients alone."""
        if not self._has_gradient:
            return np.zeros(6)
        own = self._of(weights)
        return self._of_gradients(self._first, own) + self._of_gradients(self._changed(own), self._variables)

    def _of(self, densities: np.ndarray) -> np.ndarray:
        """(..., spins, 1 or 4, points)."""
        values = densities[..., None, :]
        if not self._has_gradient:
            return values
        return np.concatenate([values, self._mesh.gradient(densities)], axis=-2)

    def _changed(self, variables: np.ndarray) -> np.ndarray:
        return np.einsum("satbp,...tbp->...sap", self._second, variables)

    def _pulled_back(self, slopes: np.ndarray) -> np.ndarray:
        return slopes[..., 0, :] - (self._mesh.divergence(slopes[..., 1:, :]) if self._has_gradient else 0)

    def _of_gradients(self, slopes: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """A strain η takes a gradient g to g − ηg."""
        if not self._has_gradient:
            return np.zeros(6)
        tensor = -self._mesh.weight * (slopes[:, 1:] @ variables[:, 1:].mT).sum(axis=0)
        return np.array([tensor[a, b] + (a != b) * tensor[b, a] for a, b in VOIGT])
