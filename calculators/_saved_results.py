"""The results in a file from `QMC.save`, and whether they answer a new request."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from qmcforce.estimates.goal import Goal
from qmcforce.seams import Outcome, State
from qmcforce.settings import DECLARATIONS, Settings, affecting, formerly_default
from qmcforce.store.tree import Tree

# Extended XYZ keeps eight decimals. In Å.
_SAME_PLACE = 1e-8
# Of the settings that affect only the noise, these need not be equal.
_JUDGED_APART = {"wavefunction", "seed", "target_force_error", "target_energy_error"}
_MUST_HAVE_SUCCEEDED = ("equilibrated", "optimisation_converged", "plausible")
_DIPOLE = ("dipole", "dipole_error", "dipole_approximation")
# These are taken from the finished wavefunction, and are in the results only once they are asked for.
ON_REQUEST = ("dipole", "density_matrix", "magmom")


def atoms_tree(atoms: Atoms | None) -> Tree | None:
    if atoms is None:
        return None
    return {
        "numbers": atoms.numbers,
        "positions": atoms.positions,
        "cell": atoms.cell.array,
        "pbc": atoms.pbc,
    } | ({"magmoms": atoms.get_initial_magnetic_moments()} if atoms.has("initial_magmoms") else {})


class SavedResults(NamedTuple):
    atoms: Atoms
    settings: dict[str, Any]
    seed: int
    results: dict[str, Any]
    diagnostics: dict[str, Any]
    history: dict[str, np.ndarray]

    @classmethod
    def from_contents(cls, contents: Mapping[str, Any]) -> SavedResults | None:
        """None for an import, or a file that was saved after the results had been dropped."""
        if not contents.get("results") or contents.get("atoms") is None:
            return None
        # A file lacks the settings that came after it, and was made as their defaults are.
        settings = Settings().as_dict() | contents["settings"]
        records = (contents.get(name, {}) for name in ("results", "diagnostics", "history"))
        return cls(Atoms(**contents["atoms"]), settings, contents["seed"], *records)

    def outcome(self, atoms: Atoms, settings: Settings, state: State) -> Outcome | None:
        """None if a run could give more than these results do. `state` is the one saved with them."""
        finished = state.is_sound and all(self.diagnostics.get(name, True) for name in _MUST_HAVE_SUCCEEDED)
        finished &= not self._predates_response
        if not (finished and self._is_at(atoms) and self._has(settings) and self._is_precise_for(settings)):
            return None
        # These wait until they are asked for, or a run's first frame would have keys that the rest lack.
        usual = {name: value for name, value in self.results.items() if not name.startswith(ON_REQUEST)}
        results, diagnostics = copy.deepcopy((usual, self.diagnostics))
        return Outcome(results, state, expectations=(), diagnostics=diagnostics, history=self.history)

    def dipole(self, settings: Settings) -> dict[str, Any] | None:
        """The one that goes with the `outcome`, unless another limit on the time may have cut it short."""
        if "dipole" not in self.results or self.settings["max_seconds"] not in (None, settings.max_seconds):
            return None
        return {name: copy.copy(self.results[name]) for name in _DIPOLE}

    @property
    def _predates_response(self) -> bool:
        """Cells had no orbital response in the versions whose files lack this diagnostic."""
        is_frozen = "frozen-orbitals" in self.results.get("forces_approximation", "")
        return bool(is_frozen and self.atoms.pbc.any() and "equilibrated" not in self.diagnostics)

    def _is_at(self, atoms: Atoms) -> bool:
        def near(first: Any, second: Any) -> bool:
            return np.allclose(first, second, rtol=0, atol=_SAME_PLACE)

        return (
            np.array_equal(atoms.numbers, self.atoms.numbers)
            and np.array_equal(atoms.pbc, self.atoms.pbc)
            and near(atoms.positions, self.atoms.positions)
            and (not atoms.pbc.any() or near(atoms.cell, self.atoms.cell))
        )

    def _has(self, settings: Settings) -> bool:
        wanted, names = settings.as_dict(), affecting("wavefunction", "result", "noise") - _JUDGED_APART
        wanted |= formerly_default(self.settings, wanted)
        return (
            settings.seed in (None, self.seed)
            and self.settings.keys() <= DECLARATIONS.keys()
            and all(wanted[name] == self.settings[name] for name in names)
        )

    def _is_precise_for(self, settings: Settings) -> bool:
        if settings.samples is not None:
            return bool(self.results["samples"] >= settings.samples)  # unless time ran out
        wanted, then = (
            Goal.from_settings(own, len(self.atoms)) for own in (settings, Settings.create(**self.settings))
        )
        force_error = np.sqrt(np.mean(self.results.get("forces_error", 0.0) ** 2)) * Bohr / Hartree
        # The targets also set how well the wavefunction was optimised, so errors that were met by luck
        # do not suffice. Nor do targets that were missed for lack of time.
        return bool(
            max(force_error, then.force_error) <= wanted.force_error
            and max(self.results["energy_error"] / Hartree, then.energy_error) <= wanted.energy_error
        )
