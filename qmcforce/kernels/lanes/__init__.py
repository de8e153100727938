"""Numbers that hold one value for each of 8 or 16 walkers, so that every operation is a SIMD instruction.

A kernel written with these types reads like the code for a single walker. Plain numbers mix with them
freely. A branch that differs between walkers is written with `where`.
"""

from qmcforce.kernels.lanes.arrays import plain, zeros, zeros_for
from qmcforce.kernels.lanes.elementary import exp, scaled_erfc, unit_phase
from qmcforce.kernels.lanes.precision import DOUBLE, PRECISIONS, SINGLE, Precision, precision_of
from qmcforce.kernels.lanes.primitives import (
    any_lane,
    by_precision,
    clear,
    conjugate,
    dot,
    lane_minimum,
    lane_sum,
    maximum,
    minimum,
    rint,
    row,
    splat,
    sqrt,
    squared_modulus,
    vector,
    where,
)
from qmcforce.kernels.lanes.types import WIDTH, Array, Mask, Number, Real, Vector

__all__ = [
    "DOUBLE",
    "PRECISIONS",
    "SINGLE",
    "WIDTH",
    "Array",
    "Mask",
    "Number",
    "Precision",
    "Real",
    "Vector",
    "any_lane",
    "by_precision",
    "clear",
    "conjugate",
    "dot",
    "exp",
    "lane_minimum",
    "lane_sum",
    "maximum",
    "minimum",
    "plain",
    "precision_of",
    "rint",
    "row",
    "scaled_erfc",
    "splat",
    "sqrt",
    "squared_modulus",
    "unit_phase",
    "vector",
    "where",
    "zeros",
    "zeros_for",
]
