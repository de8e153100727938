"""The table from the name of a method to the code of its family."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.errors import InputError
from qmcforce.orbital.method.family import OrbitalSpace
from qmcforce.realspace.method.family import RealSpace
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from qmcforce.seams import Exchange, Method, Run, State
from qmcforce.settings import ORBITAL_SPACE, REAL_SPACE, Settings
from qmcforce.store.tree import Tree

# `settings.METHOD_FAMILIES` says which family each method is in.
FAMILIES: dict[str, Method] = {REAL_SPACE: RealSpace(), ORBITAL_SPACE: OrbitalSpace()}


def method_of(settings: Settings) -> Method:
    return FAMILIES[settings.family]


def exchange_of(family: str) -> Exchange:
    if (exchange := FAMILIES[family].exchange) is None:
        raise InputError(f"The {family} methods cannot exchange wavefunctions with other programs")
    return exchange


class FamilyState(NamedTuple):
    """A state, with the name of the family that can read it."""

    family: str
    state: State

    def to_tree(self, team: Team) -> Tree:
        return self.state.to_tree(team) | {"family": self.family}

    @classmethod
    def from_tree(cls, tree: Tree, run: Run) -> FamilyState:
        family = tree.get("family", REAL_SPACE)  # the first files name none
        if family not in FAMILIES:
            raise InputError(f"This wavefunction is for {family} methods, which need a newer qmcforce")
        return cls(family, FAMILIES[family].load(tree, run))


def is_sound(tree: Tree) -> bool:
    """`State.is_sound` of a stored state."""
    run = Run(Settings(), Team(), 1, Progress(), np.random.SeedSequence(0))
    return FamilyState.from_tree(tree, run).state.is_sound
