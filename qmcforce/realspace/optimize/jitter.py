"""How much noise in the parameters changes the derivatives, measured while the optimiser averages them.

There the parameters jitter by a known energy, and the forces of its steps scatter by more than their errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmcforce.estimates.estimate import Part

_JITTER_LIMITS = (0.3, 1.5)


class Prior(NamedTuple):
    """The share that is expected before any measurement, and how far systems differ from it."""

    share: float
    spread: float


AT_FIXED_ORBITALS, WITH_RESPONSE = Prior(0.2, 0.4), Prior(0.02, 0.08)


def noise_share(parts: Sequence[Part], jitter: float, independent: int, prior: Prior) -> float:
    """The variance from parameters that rest on some samples, over the sampling variance of as many.

    `jitter` is the energy that the parameters' scatter costs, over what one whole step's noise would.
    `independent` counts the components that can differ.
    """
    values, errors = np.array([(part.value, part.error) for part in parts]).swapaxes(0, 1)
    if independent < 1 or not errors.any():
        return prior.share
    jitter = float(np.clip(jitter, *_JITTER_LIMITS))
    # Ratios for each component, so that a noisy one does not outvote the rest. Symmetry can make one exact.
    variances = np.mean(errors**2, axis=0)
    noisy = variances > 1e-12 * variances.max()
    excess = np.mean(values.var(axis=0, ddof=1)[noisy] / variances[noisy]) - 1
    doubt = 2 / (independent * (len(parts) - 1)) * ((1 + prior.share * jitter) / jitter) ** 2
    trust = prior.spread**2 / (prior.spread**2 + doubt)
    return max(prior.share + trust * (float(excess) / jitter - prior.share), 0.0)
