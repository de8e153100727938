"""Checks on the arguments that the integrators share."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

from qmcforce.errors import InputError


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    wanted = "zero or a positive number" if or_zero else "a positive number"
    raise InputError(f"{name} must be {wanted}, not {value!r}")


def count(name: str, value: Any, *, least: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
