"""Slater-type shells r^(n−1) exp(−ζr) Y_lm (Nakano et al., JCP 152, 204121, 2020, Eq. 74).

The kernels evaluate them as they are. The mean field's integrals need a Gaussian fit of each.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyscf import gto
from scipy.optimize import least_squares

from qmcforce.wavefunctions.shells import Shell, radial_grid

_GAUSSIANS = 7
# Closer exponents would fit no better, and would need large coefficients of opposite signs.
_LEAST_RATIO = 1.8
_ROUNDING_PER_EXPONENT = 6.0


class SlaterFunction(NamedTuple):
    n: int
    l: int
    exponent: float

    def shell(self) -> Shell:
        """Normalised, with the angular factor of a PySCF shell left out."""
        norm = (2 * self.exponent) ** (self.n + 0.5) / math.sqrt(math.factorial(2 * self.n))
        return Shell(self.l, np.array([self.exponent]), np.array([norm]), self.n - 1 - self.l, slater=True)

    def gaussian_fit(self) -> list:
        """A contracted shell in PySCF's format."""
        pairs = zip(*_unit_fit(self.n, self.l), strict=True)
        return [self.l, *([float(alpha * self.exponent**2), float(c)] for alpha, c in pairs)]


@functools.cache
def _unit_fit(n: int, l: int) -> tuple[np.ndarray, np.ndarray]:
    """The even-tempered Gaussians closest to the function with ζ = 1, which scale to any other."""
    r, volumes = radial_grid()
    weights = np.sqrt(volumes) * r**l
    target = weights * SlaterFunction(n, l, 1.0).shell().profile(r)[0]

    def fit(logarithms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        exponents = np.exp(logarithms[0] + logarithms[1] * np.arange(_GAUSSIANS))[::-1]
        table = weights[:, None] * gto.gto_norm(l, exponents) * np.exp(-np.outer(r * r, exponents))
        coefficients = np.linalg.lstsq(table, target)[0]
        return exponents, coefficients, table @ coefficients - target

    bounds = [-np.inf, np.log(_LEAST_RATIO)], np.inf
    best = least_squares(lambda x: fit(x)[2], [np.log(0.06 / n), 0.9], bounds=bounds, gtol=1e-12)
    return fit(best.x)[:2]


def rounding_shell(shells: Sequence[Shell], cusp_charge: float) -> Shell | None:
    """A tight exp(−κr)/κ. An s function plus its `slope_at_nucleus` times this one has no cusp.

    The cusp of an orbital made of plain Slater functions depends on its coefficients and on the geometry.
    That of a Jastrow factor times rounded ones is exact whatever they are.
    """
    exponents = [shell.exponents[-1] for shell in shells if shell.slater and shell.l == 0]
    if not exponents:
        return None
    kappa = _ROUNDING_PER_EXPONENT * max(cusp_charge, *exponents)
    return Shell(0, np.array([kappa]), np.array([1 / kappa]), slater=True)


def slope_at_nucleus(shell: Shell) -> float:
    """Of the spherical average."""
    if not shell.slater or shell.l > 0 or shell.power > 1:
        return 0.0
    return float(shell.coefficients.sum() if shell.power else -shell.coefficients @ shell.exponents)
