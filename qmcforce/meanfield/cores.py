"""What a nucleus or a pseudopotential adds, on a small sphere, to the spread charge that the mesh holds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import gto
from scipy import special

from qmcforce.meanfield import quadrature
from qmcforce.meanfield.molecular_lda import radial_potential

# The spread nucleus is (1 - r^2/radius^2)^3. Its form factor first vanishes at this G * radius.
_FORM_FACTOR_ZERO = 8.18
# In bohr. The mesh misplaces a valence density's short waves, which so wide a charge does not feel.
_RADIUS_WITH_CORES = 1.3
_BARE_RADII = 7
# Of a pseudopotential: within the spread charge, and beyond it.
_INNER_RADII, _OUTER_RADII = 16, 3
_NEGLIGIBLE_POTENTIAL = 1e-5
# Lebedev's rules, each for one more angular momentum. Further out, the neighbours' functions need the next.
_DIRECTIONS = (14, 14, 26, 38, 50, 74, 110, 146)
_FINER_FROM = (0.7, 1.2, 2.0)


class CoreRule(NamedTuple):
    """⟨a|V|b⟩ = Σ weights a* b + Σ strengths (projectors a)* (projectors b), for values at the points."""

    offsets: np.ndarray  # (points, 3) from the nucleus
    weights: np.ndarray
    projectors: np.ndarray  # (projections, points) on each harmonic at each radius
    strengths: np.ndarray

    def applied(self, values: np.ndarray) -> np.ndarray:
        """V times values (..., points), in their precision."""
        real = values.real.dtype
        local = values * self.weights.astype(real)
        if not len(self.strengths):
            return local
        projectors, flat = self.projectors.astype(real), values.reshape(-1, values.shape[-1])
        return local + ((flat @ projectors.T * self.strengths.astype(real)) @ projectors).reshape(
            values.shape
        )


def spread_radius(cell: Any, cutoff: float) -> float:
    """That of all nuclei, on a mesh that holds waves up to `cutoff`."""
    return max(_FORM_FACTOR_ZERO / cutoff, _RADIUS_WITH_CORES if cell.ecp else 0.0)


def spread_form_factor(squares: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """That of the spread charge at each G², and its slope by G²."""
    x = np.sqrt(np.where(squares > 0, squares, 1)) * radius
    values = 945 * special.spherical_jn(4, x) / x**4
    return np.where(squares > 0, values, 1), -945 * radius**2 * special.spherical_jn(5, x) / (2 * x**5)


def core_rule(cell: Any, atom: int, radius: float) -> CoreRule:
    """`radius` is that of the spread charge."""
    highest = max(cell.bas_angular(shell) for shell in range(cell.nbas))
    channels = dict(cell.ecp.get(cell.atom_symbol(atom), (0, ()))[1])
    radii, radial_weights = quadrature.radial_rule(_INNER_RADII if cell.ecp else _BARE_RADII, radius)
    spread = np.polyval([35, -180, 378, -420, 315], (radii / radius) ** 2) / (128 * radius)
    local = cell.atom_charge(atom) * (spread - 1 / radii)
    if (reach := _reach(channels)) > radius:
        nodes, weights = np.polynomial.legendre.leggauss(_OUTER_RADII + round(3 * (reach - radius)))
        outer = radius + (reach - radius) * (nodes + 1) / 2
        radii, local = np.append(radii, outer), np.append(local, np.zeros(len(outer)))
        radial_weights = np.append(radial_weights, weights * (reach - radius) / 2 * outer**2)
    local += radial_potential(channels.pop(-1, []), radii)
    strengths = {l: radial_weights * radial_potential(powers, radii) for l, powers in channels.items()}

    orders = highest + bool(cell.ecp) * np.searchsorted(_FINER_FROM, radii)
    rules = [quadrature.angular_rule(_DIRECTIONS[order]) for order in orders]
    blocks = [
        np.vstack([np.zeros((0, len(weights))), *(_harmonics(l, unit) * weights for l in strengths)])
        for unit, weights in rules
    ]
    by_harmonic = [own for l, own in strengths.items() for _ in range(2 * l + 1)]
    return CoreRule(
        offsets=np.vstack([r * unit for r, (unit, _) in zip(radii, rules, strict=True)]),
        weights=np.concatenate([v * own for v, (_, own) in zip(radial_weights * local, rules, strict=True)]),
        projectors=scipy.linalg.block_diag(*blocks),
        strengths=np.transpose(by_harmonic).ravel(),
    )


def _reach(channels: dict[int, list]) -> float:
    trial = np.linspace(0.01, 10, 1000)
    sizes = np.max([0 * trial, *(np.abs(radial_potential(own, trial)) for own in channels.values())], axis=0)
    return float(trial[sizes > _NEGLIGIBLE_POTENTIAL].max(initial=0))


def _harmonics(l: int, directions: np.ndarray) -> np.ndarray:
    """(2l + 1, directions) real and orthonormal."""
    powers = [(a, b, l - a - b) for a in range(l, -1, -1) for b in range(l - a, -1, -1)]
    return ((directions[:, None] ** np.array(powers)).prod(axis=2) @ gto.cart2sph(l)).T
