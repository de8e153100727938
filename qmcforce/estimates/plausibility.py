"""The last check of a result: an error bar says nothing of a fault, but a second opinion does."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ase.units import Hartree

from qmcforce.errors import QMCWarning, RunError

# Chance is allowed so much because local energies have heavy tails. With fewer samples it has no limit.
_SIGMAS, _FEWEST_SAMPLES = 8.0, 128


class Expectation(NamedTuple):
    """Another value of the same energy, and how far below and above it the result can lie. In hartree."""

    source: str
    energy: float
    below: float
    above: float
    error: float = 0.0


def check_plausible(results: Mapping[str, Any], expectations: Iterable[Expectation], refuse: bool) -> bool:
    """Whether it passes. If not, and it is not to be refused, there is a warning."""
    energy, error = results["energy"] / Hartree, results["energy_error"] / Hartree
    for expected in expectations if results["samples"] >= _FEWEST_SAMPLES else ():
        chance = _SIGMAS * math.hypot(error, expected.error)
        if -expected.below - chance <= energy - expected.energy <= expected.above + chance:
            continue
        ours, theirs = f"{energy:.4f} ± {error:.2g} Ha", f"{expected.source}, {expected.energy:.4f} Ha"
        if refuse:
            raise RunError(
                f"The energy of {ours} is refused, since it is too far from {theirs}. Check the "
                "geometry, the basis and any stored wavefunction, or set refuse_implausible=False"
            )
        warnings.warn(f"The energy of {ours} is implausibly far from {theirs}", QMCWarning, stacklevel=2)
        return False
    return True
