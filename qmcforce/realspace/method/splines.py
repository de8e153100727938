"""When splines stand in for the Gaussians as the electrons move."""

from __future__ import annotations

from qmcforce.errors import InputError
from qmcforce.settings import Settings
from qmcforce.system import System


def check_splines(system: System, settings: Settings) -> None:
    if settings.splines and (obstacle := _obstacle(system, settings)):
        raise InputError(f"splines=True {obstacle}")


def uses_splines(system: System, settings: Settings, optimize: str) -> bool:
    """`optimize` is what this run does.

    The choice is counted and not timed, so that a run repeats exactly.
    """
    if settings.splines is not None:
        return settings.splines
    return False


def _obstacle(system: System, settings: Settings) -> str:
    if system.dimensions < 3:
        return "needs a cell that repeats in all three directions"
    if any(symbol not in system.ecp and symbol not in ("H", "He") for symbol in system.symbols):
        return "needs a pseudopotential on every atom but H and He, since core orbitals are too sharp"
    if settings.backflow or settings.ansatz != "sd":
        return "is for one determinant without backflow"
    if settings.optimize == "all" or settings.optimize_basis:
        return "needs orbitals that stay as they are: use optimize='jastrow'"
    return ""
