"""A wrapper such as ASE's SumCalculator, dressed as the noisy calculator that the i-PI client expects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from qmcforce.dynamics import _reaching
from qmcforce.dynamics._evaluation import results_of
from qmcforce.dynamics._noise import NoiseFinder
from qmcforce.dynamics._wrappers import wrapping_of


def seen_through(calculator: Any) -> Any:
    """With the errors, `spawn` and state of the calculators inside it. One that holds none is unchanged."""
    if not wrapping_of(calculator).parts:
        return calculator
    finder = NoiseFinder()
    finder.warn_if_beads_must_share(calculator)
    return (SpawningWrapper if _reaching.can_spawn(calculator) else SharedWrapper)(calculator, finder)


class SharedWrapper(BaseCalculator):
    results: dict[str, Any]

    def __init__(self, wrapper: Any, finder: NoiseFinder) -> None:
        self._wrapper, self._finder = wrapper, finder
        # Those of the first calculator with a state, which must be the same when that state is loaded.
        super().__init__(getattr(self._first_with("get_state"), "parameters", None))
        self.implemented_properties = list(getattr(wrapper, "implemented_properties", ["energy", "forces"]))

    @property
    def diagnostics(self) -> dict[str, Any]:
        return getattr(self._first_with("diagnostics"), "diagnostics", {})

    def calculate(self, atoms: Atoms, properties: Sequence[str], system_changes: Sequence[str]) -> None:
        if not self.results:
            self.results = results_of(self._wrapper, atoms, self._finder)
        for name in set(properties) - set(self.results):
            self.results[name] = self._wrapper.get_property(name, atoms)

    def _first_with(self, name: str) -> Any:
        found = _reaching.providers(self._wrapper, lambda own: hasattr(own, name))
        return found[0].calculator if found else None


class SpawningWrapper(SharedWrapper):
    def spawn(self, count: int) -> list[SpawningWrapper]:
        return [SpawningWrapper(own, self._finder) for own in _reaching.spawn(self._wrapper, count)]

    @staticmethod
    def evaluate_many(calculators: Sequence[SpawningWrapper], images: Sequence[Atoms]) -> None:
        _reaching.evaluate_side_by_side([own._wrapper for own in calculators], images)

    def get_state(self) -> dict[str, Any] | None:
        return _reaching.state_of(self._wrapper)

    def set_state(self, state: dict[str, Any] | None) -> None:
        _reaching.restore(self._wrapper, state)
        self.results = {}
