"""Densities and matrices from basis functions tabulated at points, and the local density functional."""

from collections.abc import Iterator

import numpy as np
from pyscf.dft import libxc
from pyscf.dft.LebedevGrid import MakeAngularGrid

PERDEW_ZUNGER = "lda,pz"
_BLOCK = 4096


def blocks(n_points: int) -> Iterator[slice]:
    """Slices that keep temporary arrays small."""
    return (slice(start, start + _BLOCK) for start in range(0, n_points, _BLOCK))


def spin_densities(values: np.ndarray, orbitals: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    """(spins, points), from basis `values` (points, n_ao). A closed shell has one row: one spin's density."""
    parts = [occupations @ (np.abs(values[block] @ orbitals) ** 2).T for block in blocks(len(values))]
    return np.hstack(parts)


def potential_matrix(values: np.ndarray, weighted_potential: np.ndarray) -> np.ndarray:
    """sum_p conj(values[p, m]) weighted_potential[p] values[p, n].

    Written as real products A.T @ A, one for each sign of the potential, which BLAS does in half the time.
    """
    product = np.zeros((values.shape[1] * (2 if np.iscomplexobj(values) else 1),) * 2)
    for sign in (1, -1):
        points = np.flatnonzero(sign * weighted_potential > 0)
        for block in blocks(len(points)):
            rows = np.ascontiguousarray(values[points[block]]).view(values.real.dtype)
            rows *= np.sqrt(sign * weighted_potential[points[block], None]).astype(rows.dtype)
            product += sign * (rows.T @ rows)
    if not np.iscomplexobj(values):
        return product
    return product[::2, ::2] + product[1::2, 1::2] + 1j * (product[::2, 1::2] - product[1::2, ::2])


def exchange_correlation(densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Energy per volume (points,) and potentials (spins, points): Perdew and Zunger, PRB 23, 5048 (1981)."""
    densities = np.maximum(densities, 0)
    total = 2 * densities.mean(axis=0)
    polarised = len(densities) == 2
    per_electron, slopes = libxc.eval_xc(PERDEW_ZUNGER, densities if polarised else total, int(polarised))[:2]
    return per_electron * total, slopes[0].T.reshape(densities.shape)


def exchange_correlation_kernel(densities: np.ndarray) -> np.ndarray:
    """(spins, spins, points): the derivatives of those potentials by the rows of `densities`."""
    densities = np.maximum(densities, 0)
    if len(densities) == 1:
        return 2 * libxc.eval_xc(PERDEW_ZUNGER, 2 * densities[0], 0, deriv=2)[2][0].reshape(1, 1, -1)
    up, mixed, down = libxc.eval_xc(PERDEW_ZUNGER, densities, 1, deriv=2)[2][0].T
    return np.array([[up, mixed], [mixed, down]])


def radial_rule(n_points: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Radii and weights for the integral of r^2 f(r) up to `radius`."""
    nodes, weights = np.polynomial.legendre.leggauss(n_points)
    radii = radius * (nodes + 1) / 2
    return radii, weights * radius / 2 * radii**2


def angular_rule(n_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Lebedev's directions, and weights that add up to 4 pi."""
    rule = MakeAngularGrid(n_points)
    return rule[:, :3], 4 * np.pi * rule[:, 3]
