"""Exact overlaps and metrics of pairing functions, with no Jastrow factor.

A pairing Λ stands for exp(½ Σ Λ c†c†)|0⟩, projected on its numbers of electrons. Without the projection
⟨A|B⟩ = √det(1 + A†B) (Onishi and Yoshida, Nucl. Phys. 80, 367, 1966), and the projection is a Fourier sum.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from qmcforce.wavefunctions.forms.pairing import Pairing
from qmcforce.wavefunctions.forms.skew import skewed

# Far more points than the number of pairs can spread. None is real, so no root meets its branch cut.
_CIRCLE = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
# An unpaired orbital is paired with a ghost, so strongly that they are always there.
_GHOST_WEIGHT = 1e4


def _fugacity(squared_weights: np.ndarray, n_pairs: int) -> float:
    """The factor on the squared weights at which the unprojected state has nearly `n_pairs`."""
    logs = np.log(squared_weights + 1e-100)
    return float(
        np.exp(brentq(lambda shift: expit(logs + shift).sum() - n_pairs + 0.05, -300, 300, xtol=0.01))
    )


def natural_metric(weights: np.ndarray, n_pairs: int) -> np.ndarray:
    """The squared change of Φ per change of the pairing between members of two natural pairs."""
    fugacity = _fugacity(weights**2, n_pairs)
    empty = 1 / (1 + fugacity * weights**2)
    factors = empty[:, None] + (1 - empty[:, None]) * _CIRCLE
    projector = factors.prod(axis=0) * _CIRCLE**-n_pairs
    one_pair_less, without = projector * _CIRCLE / projector.sum(), empty[:, None] / factors
    metric = fugacity * ((without * one_pair_less) @ without.T).real
    per_weight = fugacity * (without @ one_pair_less).real
    np.fill_diagonal(metric, per_weight * (1 - weights**2 * per_weight))
    return np.maximum(metric, 0)


def _with_ghosts(pairing: Pairing, n_ghosts: int, strength: float) -> np.ndarray:
    size, own = len(pairing.matrix), pairing.unpaired.shape[1]
    ghosts = np.zeros((size + n_ghosts,) * 2, complex)
    ghosts[: pairing.n_orbitals, size : size + own] = strength * pairing.unpaired
    spare = np.arange(size + own, size + n_ghosts, 2)
    ghosts[spare, spare + 1] = strength
    return skewed(ghosts) + np.pad(pairing.matrix, (0, n_ghosts))


def bracket(bra: Pairing, ket: Pairing, with_slopes: bool = False) -> tuple[float, np.ndarray, np.ndarray]:
    """ln|⟨bra|ket⟩|, and the derivatives of its logarithm by the conjugates of the bra's two arrays."""
    m, n_ghosts = bra.n_orbitals, max(own.unpaired.shape[1] for own in (bra, ket))
    n_pairs, spin = (sum(bra.electrons) + n_ghosts) // 2, bra.electrons[0] - bra.electrons[1]
    strength = _GHOST_WEIGHT * max(np.abs(bra.matrix).max(), np.abs(ket.matrix).max(), 1.0)
    left, right = (_with_ghosts(own, n_ghosts, strength) for own in (bra, ket))
    spins = np.repeat([1, -1, 0], [m, m, n_ghosts])
    # Without triplets on one side, only the wanted spin contributes.
    turns = bra.electrons[0] + 1 if bra.triplets and ket.triplets else 1
    logs, slopes = [], []
    for angle in np.pi * np.arange(turns) / turns:
        turned = right * np.outer(*[np.exp(1j * angle * spins)] * 2)
        product = left.conj().T @ turned
        roots = np.linalg.eigvals(product)
        points = _fugacity(np.sort(np.abs(roots))[::-2], n_pairs) * _CIRCLE
        own = (
            0.5 * np.log(1 + np.outer(points, roots)).sum(axis=1)
            - n_pairs * np.log(points)
            - 1j * angle * spin
        )
        shares, slope = np.exp(own - own.real.max()), np.zeros_like(product)
        for point, share in zip(points, shares, strict=True) if with_slopes else ():
            slope += share * point * np.linalg.solve(np.eye(len(left)) + point * product.T, turned.T).T
        logs.append((own.real.max(), shares.sum()))
        slopes.append(slope)
    peaks, sums = np.array(logs).T
    scales = np.exp(peaks.real - peaks.real.max())
    total = scales @ sums
    slope = np.tensordot(scales / total, slopes, 1)
    # Spare ghosts pair with each other, so two of them bring one factor of the strength.
    ghost_pairs = n_ghosts + (bra.unpaired.shape[1] + ket.unpaired.shape[1]) / 2
    log = peaks.real.max() + np.log(abs(total) / (turns * len(_CIRCLE))) - ghost_pairs * np.log(strength)
    return float(log), slope[: 2 * m, : 2 * m], strength * slope[:m, 2 * m : 2 * m + bra.unpaired.shape[1]]
