"""The coefficients of one radial function: those that give it its cusp, and those that leave it alone."""

from __future__ import annotations

from collections.abc import Sequence
from math import comb

import numpy as np
import scipy.linalg
from scipy.optimize import least_squares

from qmcforce.wavefunctions.jastrow.radial import LOWEST_POWER, POWERS
from qmcforce.wavefunctions.shells import Shell
from qmcforce.wavefunctions.slater_type import slope_at_nucleus

_EXPONENTS = LOWEST_POWER + np.arange(POWERS)
_DEGREE = LOWEST_POWER + POWERS - 1


def flat_directions() -> np.ndarray:
    """Bernstein polynomials in t as powers of t. The last two are joined, so all are flat at r = 0."""
    table = np.zeros((POWERS, POWERS - 1))
    for k in range(LOWEST_POWER, _DEGREE + 1):
        for power in range(k, _DEGREE + 1):
            weight = (-1) ** (power - k) * comb(_DEGREE, power) * comb(power, k)
            table[power - LOWEST_POWER, min(k, _DEGREE - 1) - LOWEST_POWER] += weight
    return table


def with_cusp(coefficients: np.ndarray, shape: Sequence[float], cusp: float, power: int) -> np.ndarray:
    """Add as much of t^power as makes the slope at r = 0 equal to `cusp`."""
    missing = -cusp / sum(shape) - _EXPONENTS @ coefficients
    return coefficients + np.where(power == _EXPONENTS, missing / power, 0)


def laplacians_across(shape: Sequence[float]) -> np.ndarray:
    """(points, powers) ∇²t^k at as many distances as there are powers, evenly spaced in t."""
    t = (np.arange(POWERS) + 0.5) / POWERS
    return _derivatives((1 - t) / (shape[0] + t * shape[1]), shape)[1].T


def _derivatives(r: np.ndarray, shape: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """(powers, points) the slope and the Laplacian of t^k, inside the cutoff."""
    per_cutoff, per_scale = shape
    q, k = 1 / (1 + r * per_scale), _EXPONENTS[:, None]
    t, t1 = (1 - r * per_cutoff) * q, -(per_cutoff + per_scale) * q * q
    first = k * t ** (k - 1) * t1
    return first, k * (k - 1) * t ** (k - 2) * t1**2 + 2 * first * (1 / r - per_scale * q)


def core_coefficients(
    shape: Sequence[float], cusp_charge: float, shells: Sequence[Shell], rounding: Shell | None
) -> np.ndarray:
    """The term that takes a cuspless orbital's error out of the local energy close to a bare nucleus.

    It is fitted to the ground state of −Z/r in the atom's s `shells`, whose shape at the origin every orbital
    shares. Samples are too rare there to fit it by. With no shells it only supplies the cusp.
    """
    start = with_cusp(np.zeros(POWERS), shape, -cusp_charge, _DEGREE)
    if not shells:
        return start
    per_cutoff, directions = shape[0], flat_directions()
    r = np.geomspace(1e-3 / per_cutoff, 25, 600)
    orbital, slope, operated = _hydrogen_like(r, cusp_charge, shells, rounding)
    inside = r * per_cutoff < 1
    r, orbital, slope, operated = r[inside], orbital[inside], slope[inside], operated[inside]

    first, laplacian = _derivatives(r, shape)

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        """(H − E) e^u φ over e^u, weighted so that the squares sum to the variance; and a pull to zero."""
        coefficients = start + directions @ unknowns[1:]
        u1 = coefficients @ first
        local = operated - u1 * slope - ((coefficients @ laplacian + u1**2) / 2 + unknowns[0]) * orbital
        return np.append(local * r**1.5 * np.sqrt(np.log(r[1] / r[0])), 0.1 * unknowns[1:])

    guess = np.append(-(cusp_charge**2) / 2, np.zeros(POWERS - 1))
    return start + directions @ least_squares(residuals, guess).x[1:]


def _hydrogen_like(
    r: np.ndarray, charge: float, shells: Sequence[Shell], rounding: Shell | None
) -> np.ndarray:
    """φ, φ′ and Hφ on a logarithmic grid. Like the mean field, it is solved for before any rounding."""
    table = np.stack([shell.profile(r) for shell in shells], axis=1)
    weighted = table[0] * r**3 * np.log(r[1] / r[0])
    hamiltonian = weighted @ (table[2] - charge / r * table[0]).T
    ground = scipy.linalg.eigh(hamiltonian, weighted @ table[0].T)[1][:, 0]
    orbital = ground @ table
    if rounding is not None:
        orbital += (ground @ [slope_at_nucleus(shell) for shell in shells]) * rounding.profile(r)
    orbital[2] -= charge / r * orbital[0]
    return orbital
