"""The allowance, in the errors of derivatives, for the noise of optimised parameters."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from qmcforce.estimates.estimate import Estimate, Part

# More samples cannot average the parameters' noise away, and the stopping rule must not wait for that.
_MOST_SAMPLES_PER_PARAMETER_SAMPLE = 4.0


class ParameterNoise(NamedTuple):
    """The variance that they add to a derivative, as a share of that of a mean over `samples` samples."""

    of_forces: float = 0.0
    of_stress: float = 0.0
    samples: float = math.inf

    def added_to(self, estimate: Estimate) -> Estimate:
        ratio = min(estimate.samples / self.samples, _MOST_SAMPLES_PER_PARAMETER_SAMPLE)

        def widened(part: Part, share: float) -> Part:
            factor = math.sqrt(1 + share * ratio)
            return part._replace(error=factor * part.error, factors=factor * part.factors)

        return replace(
            estimate,
            gradient=widened(estimate.gradient, self.of_forces),
            strain=widened(estimate.strain, self.of_stress),
        )
