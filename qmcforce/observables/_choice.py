"""The quantities that can be asked for, by name."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from typing import Any

from ase.units import Bohr

from qmcforce.errors import InputError
from qmcforce.observables._density import Density
from qmcforce.observables._energy import EnergyParts, KineticCheck
from qmcforce.observables._moment import SecondMoment
from qmcforce.observables._pairs import ElectronPairs
from qmcforce.observables._polarisation import BerryPhase
from qmcforce.observables._spin import SpinSquared
from qmcforce.observables._structure_factor import StructureFactor
from qmcforce.realspace.model import Model
from qmcforce.realspace.survey.averages import blocks_per_chain
from qmcforce.realspace.survey.dipole import Dipole
from qmcforce.realspace.survey.quantity import Quantity
from qmcforce.settings import suggestion
from qmcforce.system import System

GRID_SPACING, BIN_WIDTH = 0.25, 0.1  # Å
FOR_ANY_FILLING = ("density", "pair_correlation", "structure_factor")


def choose_quantities(
    model: Model,
    names: Any,
    is_grand_canonical: bool,
    grid_spacing: Any = GRID_SPACING,
    bin_width: Any = BIN_WIDTH,
    wavevector_cutoff: Any = None,
) -> list[Quantity]:
    """Refuses what is unknown, does not apply or is too large."""
    spacing, width = _positive("grid_spacing", grid_spacing) / Bohr, _positive("bin_width", bin_width) / Bohr
    cutoff = None if wavevector_cutoff is None else _positive("wavevector_cutoff", wavevector_cutoff) * Bohr
    makers: dict[str, Callable[[], list[Quantity]]] = {
        "energy": lambda: [EnergyParts(model), KineticCheck()],
        "density": lambda: [Density(model.system, spacing)],
        "pair_correlation": lambda: [ElectronPairs(model, width)],
        "structure_factor": lambda: [StructureFactor(model, cutoff)],
        "spin_squared": lambda: [SpinSquared(model.system)],
        "dipole": lambda: [Dipole(model.system)],
        "second_moment": lambda: [SecondMoment(model.system)],
        "berry_phase": lambda: [BerryPhase(model.system)],
    }
    if names is None and is_grand_canonical:
        names = FOR_ANY_FILLING
    if names is None:
        names = makers.keys() - ({"dipole", "second_moment"} if model.system.periodic else {"berry_phase"})
        names -= set(_lacking(model.system))
    names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in names:
        if not isinstance(name, str) or name not in makers:
            raise InputError(f"unknown quantity {name!r}; {suggestion(str(name), makers)}")
        if name in (lacking := _lacking(model.system)):
            raise InputError(f"{name!r} {lacking[name]}")
        if is_grand_canonical and name not in FOR_ANY_FILLING:
            raise InputError(
                f"{name!r} needs the same electrons at every twist. Grand-canonical twists give only "
                f"{', '.join(FOR_ANY_FILLING)}"
            )
    if not names:
        raise InputError("quantities is empty: name some, or leave it out for all")
    chosen = [quantity for name, make in makers.items() if name in names for quantity in make()]
    blocks_per_chain(max(quantity.size for quantity in chosen))
    return chosen


def _lacking(system: System) -> dict[str, str]:
    """The quantities that cannot be had, with the reason."""
    lacking: dict[str, str] = {}
    if system.dimensions in (1, 2):
        reason = "needs a cell that repeats in all three directions"
        lacking |= dict.fromkeys(("structure_factor", "berry_phase"), reason)
    if system.twist_down:
        lacking["spin_squared"] = "has no meaning where the two spins differ in their twists"
    return lacking


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 1e-6 <= float(value) <= 1e6:
        raise InputError(f"{name} must be a number between 1e-6 and 1e6, not {value!r}")
    return float(value)
