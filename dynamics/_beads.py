"""One calculator at several geometries at once, such as the beads of a ring."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms

from qmcforce.dynamics._evaluation import checked, evaluate
from qmcforce.dynamics._extra_results import AVERAGED, TWIST_ELECTRONS
from qmcforce.dynamics._noise import NoiseFinder, Results
from qmcforce.dynamics._reaching import can_spawn, evaluate_side_by_side, spawn

_AVERAGED = (
    "step_energies",
    "energy",
    "free_energy",
    "electronic_heat",
    "forces",
    "stress",
    "variance",
    "parameter_work",
    *AVERAGED,
)


class Beads:
    """Each has a calculator of its own, if the one given can spawn and `shared` does not forbid it."""

    def __init__(
        self, atoms: Atoms, calculator: Any, count: int, finder: NoiseFinder, shared: bool = False
    ) -> None:
        self._shared, self._finder = shared or not can_spawn(calculator), finder
        self.calculators = [calculator] * count if self._shared else spawn(calculator, count)
        if count > 1:
            finder.warn_if_beads_must_share(calculator)
        self._images = [atoms.copy() for _ in range(count)]
        for image, own in zip(self._images, self.calculators, strict=True):
            image.calc = own

    @property
    def distinct_calculators(self) -> list[Any]:
        return self.calculators[:1] if self._shared else self.calculators

    def evaluate(self, positions: np.ndarray, cell: np.ndarray, with_stress: bool = False) -> list[Results]:
        for image, own in zip(self._images, positions, strict=True):
            image.positions = own
            image.cell.array[:] = cell
        if not self._shared:
            evaluate_side_by_side(self.calculators, self._images)
        return [self._evaluate(image, with_stress) for image in self._images]

    def _evaluate(self, image: Atoms, with_stress: bool) -> Results:
        if not self._shared and hasattr(type(image.calc), "evaluate_many"):
            return checked(image.calc.results, len(image))
        return evaluate(image, self._finder, with_stress)


def mean_over_beads(beads: list[Results]) -> Results:
    """Means, with the errors of means of independent values."""
    mean: Results = {}
    for name in beads[0]:
        if any(name not in results for results in beads):
            continue
        values = [results[name] for results in beads]
        if name in _AVERAGED:
            mean[name] = sum(values) / len(beads)
        elif name.endswith("_error"):
            mean[name] = np.sqrt(sum(value**2 for value in values)) / len(beads)
        elif name.endswith("_covariance"):
            mean[name] = sum(values) / len(beads) ** 2
        elif name == "samples":
            mean[name] = sum(values)
        elif name == TWIST_ELECTRONS:
            if all(np.array_equal(value, values[0]) for value in values):
                mean[name] = values[0]
        elif isinstance(values[0], str):
            mean[name] = max(values, key=len)
    return mean
