"""The real-space part of Ewald's sum over fixed charges."""

from __future__ import annotations

import numpy as np
from scipy.special import erfc

from qmcforce.structure.images import wrapped


def screened_pairs(
    cell: np.ndarray | None,
    translations: np.ndarray,
    kappa: float,
    positions: np.ndarray,
    products: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """½ Σ products erfc(κr)/r over all pairs and images, and its slopes by the positions and the strain."""
    separations = wrapped(positions[:, None] - positions[None], cell)
    energy, slopes, strain = 0.0, np.zeros_like(positions), np.zeros((3, 3))
    for translation in translations:
        d = separations - translation
        r = np.linalg.norm(d, axis=-1)
        strength = np.where(r > 0, products, 0)
        r[r == 0] = 1
        potential = strength * erfc(kappa * r) / r
        tail = strength * 2 * kappa / np.sqrt(np.pi) * np.exp(-((kappa * r) ** 2))
        gradient = -((potential + tail) / r**2)[..., None] * d
        energy += potential.sum() / 2
        slopes += gradient.sum(axis=1)
        strain += d.reshape(-1, 3).T @ gradient.reshape(-1, 3) / 2
    return energy, slopes, strain
