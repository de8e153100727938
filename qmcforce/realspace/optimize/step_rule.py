"""What a method of optimisation is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmcforce.realspace.optimize.gradient import Gradient

# Times 1/samples, a prior against large changes of parameters that the samples hardly probe.
_RIDGE = 0.5
# Times 1/√samples, the weight in 1/hartree of the variance beside the energy. A few samples fix stiff,
# short-ranged parameters through the variance, and hardly at all through the energy. The bias that this
# brings falls as fast as the noise does.
_VARIANCE_WEIGHT = 4.0
# What an imagined sample counts for, beside a real one.
_IMAGINED_WEIGHT = 0.25


@dataclass(frozen=True, eq=False)
class StepProblem:
    """The Jastrow factor is sampled. Φ and the basis come as one direction: their models' own step."""

    gradient: Gradient
    remembered: float  # the samples that the parameters will rest on, this step's among them
    modelled_gain: float  # −g·δ/2 of that step, which is also its stiffness δ·(S/τ + K)δ
    modelled_length: float  # δ·Sδ
    imagined_slopes: np.ndarray  # (points, parameters) ∂E_L/∂p of samples that the chains may have missed

    @property
    def jastrow_slopes(self) -> np.ndarray:
        """(2 halves, parameters) the gradient of the energy and of a little of the variance."""
        weight = _VARIANCE_WEIGHT / np.sqrt(self.remembered)
        return self.gradient.jastrow + weight * self.gradient.jastrow_variance

    @property
    def variance_stiffness(self) -> np.ndarray:
        """With few electrons, no sample may have a pair at some short distance. A step would then bend the
        Jastrow factor freely there, were it not for the imagined samples.
        """
        samples, imagined = self.gradient.estimate.samples, self.imagined_slopes
        roughness = self.gradient.curvature.roughness + imagined.T @ imagined * (_IMAGINED_WEIGHT / samples)
        return _VARIANCE_WEIGHT / np.sqrt(samples) * roughness

    @property
    def ridge(self) -> float:
        return _RIDGE / self.gradient.estimate.samples


class StepSolution(NamedTuple):
    jastrow_steps: np.ndarray  # (2 halves, parameters), one linear map of `StepProblem.jastrow_slopes`
    modelled_share: float  # how much of the models' step to take


class StepRule(NamedTuple):
    solve: Callable[[StepProblem], StepSolution]
    needs_skewness: bool
