"""Elementary functions of lanes, as range-reduced polynomials good to about 1e-12, or 3e-7 if single."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from qmcforce.kernels.compiling import inlined
from qmcforce.kernels.lanes.primitives import (
    by_precision,
    complex_from,
    maximum,
    minimum,
    polynomial,
    power_of_two,
    rint,
)
from qmcforce.kernels.lanes.types import Number, Real


def _interpolate(
    function: Callable[[np.ndarray], np.ndarray], degree: int, limit: float
) -> tuple[float, ...]:
    series = Chebyshev.interpolate(function, degree, domain=[-limit, limit])
    return tuple(float(c) for c in series.convert(kind=Polynomial).coef)


_LOG2_E = 1 / math.log(2)
_POWER_OF_TWO, _SHORT_POWER_OF_TWO = (_interpolate(np.exp2, degree, 0.5) for degree in (8, 5))
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(10))
_SHORT_SINE, _SHORT_COSINE = _SINE[:7], _COSINE[:8]

# erfcx is nearly a polynomial in 1/(x + 3). This is that variable's range for x from 0 to 6.
_ERFC_CENTRE, _ERFC_HALF_RANGE = 2 / 9, 1 / 9
_SCALED_ERFC, _SHORT_SCALED_ERFC = (
    _interpolate(lambda t: erfcx(1 / (t + _ERFC_CENTRE) - 3), degree, _ERFC_HALF_RANGE) for degree in (14, 8)
)


@inlined
def exp(x: Real) -> Real:
    """eˣ = 2ⁿ 2ᶠ with n + f = x log₂e and |f| ≤ ½, for x < 700, or 88 if single.

    It levels off at 2⁻³⁰⁰ or 2⁻⁵⁰, so that products never become slow subnormal numbers.
    """
    scaled = maximum(by_precision(x, -300.0, -50.0), x * _LOG2_E)
    whole = rint(scaled)
    return polynomial(scaled - whole, by_precision(x, _POWER_OF_TWO, _SHORT_POWER_OF_TWO)) * power_of_two(
        whole
    )


@inlined
def unit_phase(turns: Real) -> Number:
    """exp(2πi · turns) = (cos πx + i sin πx)², with x = turns − round(turns)."""
    x = turns - rint(turns)
    cosine, sine = by_precision(x, _COSINE, _SHORT_COSINE), by_precision(x, _SINE, _SHORT_SINE)
    half = complex_from(polynomial(x * x, cosine), x * polynomial(x * x, sine))
    return half * half


@inlined
def scaled_erfc(x: Real) -> Real:
    """erfcx(x) = exp(x²) erfc(x) for 0 ≤ x ≤ 6. Beyond, where erfc is under 1e-16, it stays at erfcx(6)."""
    coefficients = by_precision(x, _SCALED_ERFC, _SHORT_SCALED_ERFC)
    return polynomial(1.0 / (minimum(6.0, x) + 3.0) - _ERFC_CENTRE, coefficients)
