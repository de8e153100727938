"""When splines stand in for the Gaussians as the electrons move."""

from __future__ import annotations

from collections.abc import Sequence

from qmcforce.errors import InputError
from qmcforce.kernels.lanes import DOUBLE
from qmcforce.realspace.splining import spline_shape
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import Twist
from qmcforce.wavefunctions.spline_tables import table_bytes

_MOST_BYTES = 2**30  # on each rank, unless they are asked for


def check_splines(system: System, settings: Settings) -> None:
    if settings.splines and (obstacle := _obstacle(system, settings)):
        raise InputError(f"splines=True {obstacle}")


def uses_splines(system: System, settings: Settings, twists: Sequence[Twist]) -> bool:
    """By where they have been measured to be faster. Nothing is timed, so that a run repeats exactly."""
    if settings.splines is not None:
        return settings.splines
    if settings.method not in ("lrdmc", "dmc") or settings.estimator == "unbiased":
        return False
    if not system.ecp or _obstacle(system, settings):
        return False
    size = table_bytes(spline_shape(system), system.n_up, any(own.kpoint.any() for own in twists), DOUBLE)
    return len(twists) * size * (1 + (system.is_unrestricted or system.n_up != system.n_down)) < _MOST_BYTES


def _obstacle(system: System, settings: Settings) -> str:
    if system.dimensions < 3:
        return "needs a cell that repeats in all three directions"
    if any(symbol not in system.ecp and symbol not in ("H", "He") for symbol in system.symbols):
        return "needs a pseudopotential on every atom but H and He, since core orbitals are too sharp"
    if settings.backflow or settings.ansatz != "sd":
        return "is for one determinant without backflow"
    return ""
