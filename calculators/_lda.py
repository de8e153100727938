"""The LDA of a QMC calculator's own system, as the reference of an integrator."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.units import Bohr, Hartree

from qmcforce import meanfield
from qmcforce.errors import InputError, RunError
from qmcforce.meanfield import MeanField
from qmcforce.meanfield.forces import check_has_slopes, lda_slopes
from qmcforce.meanfield.response.equations import NoResponse
from qmcforce.meanfield.zone.average import is_corrected, zone_average
from qmcforce.runtime import resources
from qmcforce.runtime.parallel import Team
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import resolve_twists, twist_at

_Solved = tuple[MeanField, np.ndarray]  # with the energy and its slopes in one row


class LdaReference(Calculator):
    """Each geometry starts from the last one's orbitals. The ranks share the twists and the images."""

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress"]

    def __init__(
        self, atoms: Atoms, system_of: Callable[[Atoms], System], settings: Settings, team: Team, threads: int
    ) -> None:
        super().__init__()
        self._system_of, self._settings, self._team, self._threads = system_of, settings, team, threads
        if settings.state:
            raise InputError("reference='lda' is of the ground state, and so no guide for an excited one")
        check_has_slopes(system := system_of(atoms))
        self._twists = [(own.fractional, own.weight) for own in resolve_twists(system, settings)]
        self._fields: list[MeanField | None] = [None] * len(self._twists)

    def calculate(self, atoms: Any = None, properties: Any = None, system_changes: Any = None) -> None:
        self._evaluate([self], [atoms])

    def spawn(self, count: int) -> list[LdaReference]:
        return [copy.copy(self) for _ in range(count)]

    @staticmethod
    def evaluate_many(calculators: Sequence[LdaReference], images: Sequence[Atoms]) -> None:
        pending = [
            pair
            for pair in zip(calculators, images, strict=True)
            if pair[0].calculation_required(pair[1], ["energy"])
        ]
        if pending:
            LdaReference._evaluate(*zip(*pending, strict=True))

    def get_state(self) -> dict[str, Any]:
        return {"fields": [field.to_tree() for field in self._fields if field is not None]}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._fields = [MeanField.from_tree(tree) for tree in state["fields"]] or [None] * len(self._twists)
        self.reset()

    @staticmethod
    def _evaluate(calculators: Sequence[LdaReference], images: Sequence[Atoms]) -> None:
        team, count = calculators[0]._team, len(calculators[0]._twists)
        pairs = zip(calculators, images, strict=True)
        solved = team.share_out(
            [partial(own._solved, image, twist) for own, image in pairs for twist in range(count)]
        )
        for index, (calculator, image) in enumerate(zip(calculators, images, strict=True)):
            calculator._adopt(image, solved[index * count : (index + 1) * count])

    def _solved(self, atoms: Atoms, twist: int, team: Team) -> _Solved:
        fractions, weight = self._twists[twist]
        try:
            kpoint = twist_at(system := self._system_of(atoms), fractions).kpoint
            with resources.library_threads(self._threads):
                field = meanfield.solve(system, "lda", kpoint, self._fields[twist], team)
                slopes = lda_slopes(system, field, kpoint, team)
        except (InputError, NoResponse) as error:
            raise RunError(f"the LDA reference failed: {error}") from error
        return field, weight * np.hstack([np.ravel(own) for own in slopes])

    def _adopt(self, atoms: Atoms, by_twist: Sequence[_Solved]) -> None:
        self._fields, row = (
            [field for field, _ in by_twist],
            Hartree * np.sum([own for _, own in by_twist], axis=0),
        )
        if is_corrected(system := self._system_of(atoms), self._settings):
            # As the QMC forces are, or the error of the twists would be left to the long steps.
            twists = [twist_at(system, *own) for own in self._twists]
            with zone_average(system, self._settings, self._team, self._threads) as zone:
                row += Hartree * np.hstack([np.ravel(own) for own in zone.excess_over(twists)])
        self.atoms = atoms.copy()
        self.results = {"energy": row[0], "free_energy": row[0], "forces": -row[1:-6].reshape(-1, 3) / Bohr}
        if atoms.pbc.any():
            self.results["stress"] = row[-6:] * np.repeat([1, 0.5], 3) / (system.volume * Bohr**3)
