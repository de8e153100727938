"""Which calculators a wrapper holds, and how their forces enter its own."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

# Longer containers hold data, and would be slow to search at every step.
_LONGEST_CONTAINER = 64


class Inner(NamedTuple):
    """A calculator inside a wrapper."""

    calculator: Any
    weight: float = 1.0
    # If it sees other atoms than the wrapper, this gives the matrix from its forces to the wrapper's.
    spread: Callable[[], np.ndarray] | None = None
    adds_energy: bool = True


class Wrapping(NamedTuple):
    parts: list[Inner]
    # If not, the weights are a guess.
    known: bool = True
    # Makes a copy of the wrapper around other calculators, if that is safe.
    around: Callable[[list[Any]], Any] | None = None
    # Whether the wrapper only sums, so that asking it twice has no effect and no cost.
    only_sums: bool = False


def wrapping_of(calculator: Any) -> Wrapping:
    """It has no parts if the calculator is not a wrapper."""
    # By who wrote `calculate`, since a subclass that overrides it may do anything to the forces.
    calculate = getattr(type(calculator), "calculate", None)
    if getattr(calculate, "__module__", "").startswith("ase."):
        author = getattr(calculate, "__qualname__", "").partition(".")[0]
        if author in _ASE_WRAPPERS:
            return _ASE_WRAPPERS[author](calculator)
    held = {id(inner): inner for inner in _held_by(calculator) if inner is not calculator}
    return Wrapping([Inner(inner) for inner in held.values()], known=False)


def parts_of(calculator: Any, outer: tuple[Any, ...]) -> list[Inner]:
    """Less any reference back to the `outer` wrappers, through which it was reached."""
    return [
        part for part in wrapping_of(calculator).parts if not any(part.calculator is own for own in outer)
    ]


def _mixer(wrapper: Any) -> Wrapping:
    def around(calculators: list[Any]) -> Any:
        mixer = copy.copy(wrapper.mixer)
        mixer.calcs = calculators
        return _copy_with(wrapper, {"mixer": mixer})

    parts = [Inner(*pair) for pair in zip(wrapper.mixer.calcs, wrapper.mixer.weights, strict=True)]
    return Wrapping(parts, around=around, only_sums=True)


def _dispersion(wrapper: Any) -> Wrapping:
    return Wrapping([]) if wrapper.dft is None else _by_attribute(wrapper, {"dft": Inner(wrapper.dft)})


def _subtractive_qmmm(wrapper: Any) -> Wrapping:
    def placed() -> np.ndarray:
        return np.eye(len(wrapper.atoms))[:, wrapper.selection]

    def placed_without_net_force() -> np.ndarray:
        return placed() - placed().mean(axis=1, keepdims=True)

    parts = {
        "qmcalc": Inner(wrapper.qmcalc, spread=placed_without_net_force if wrapper.vacuum else placed),
        "mmcalc1": Inner(wrapper.mmcalc1, -1.0, placed),
        "mmcalc2": Inner(wrapper.mmcalc2),
    }
    return _by_attribute(wrapper, parts, qmatoms=None)


def _force_mixing_qmmm(wrapper: Any) -> Wrapping:
    def kept(mask: np.ndarray) -> np.ndarray:
        matrix = np.diag(np.asarray(mask, dtype=float))
        return matrix - matrix.mean(axis=0) if wrapper.zero_mean else matrix

    def from_cluster() -> np.ndarray:
        return kept(wrapper.qm_selection_mask)[:, wrapper.qm_buffer_mask]

    parts = {
        "qm_calc": Inner(wrapper.qm_calc, spread=from_cluster, adds_energy=False),
        "mm_calc": Inner(wrapper.mm_calc, spread=lambda: kept(~wrapper.qm_selection_mask), adds_energy=False),
    }
    return _by_attribute(wrapper, parts)


def _by_attribute(wrapper: Any, parts: dict[str, Inner], **cleared: None) -> Wrapping:
    def around(calculators: list[Any]) -> Any:
        return _copy_with(wrapper, dict(zip(parts, calculators, strict=True)) | cleared)

    return Wrapping(list(parts.values()), around=around)


def _copy_with(wrapper: Any, attributes: dict[str, Any]) -> Any:
    twin = copy.copy(wrapper)
    vars(twin).update(attributes, atoms=None, results={})
    return twin


_ASE_WRAPPERS: dict[str, Callable[[Any], Wrapping]] = {
    "LinearCombinationCalculator": _mixer,
    "DFTD3": _dispersion,
    "SimpleQMMM": _subtractive_qmmm,
    "ForceQMMM": _force_mixing_qmmm,
    "LoggingCalculator": lambda wrapper: _by_attribute(wrapper, {"calculator": Inner(wrapper.calculator)}),
    # These two count their calls, in a database or a bias, which copies could not share.
    "CheckpointCalculator": lambda wrapper: Wrapping([Inner(wrapper.calculator)]),
    "Plumed": lambda wrapper: Wrapping([Inner(wrapper.calc)]),
}


def _held_by(calculator: Any) -> Iterator[Any]:
    for name, value in getattr(calculator, "__dict__", {}).items():
        if name == "atoms":  # the last structure, whose calculator is not this one's tool
            continue
        value = getattr(value, "calcs", value)  # ASE's Mixer
        members = value.values() if isinstance(value, dict) else value
        if not isinstance(value, dict | list | tuple) or len(members) > _LONGEST_CONTAINER:
            members = [value]
        for member in members:
            candidate = member.calc if isinstance(member, Atoms) else member
            # Filters have forces too, but also positions.
            if hasattr(type(candidate), "get_forces") and not hasattr(type(candidate), "get_positions"):
                yield candidate
