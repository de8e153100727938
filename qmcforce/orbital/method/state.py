"""What an orbital-space method carries from one geometry to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qmcforce.meanfield import MeanField
from qmcforce.orbital.afqmc.herd import Herd
from qmcforce.orbital.method.solvers import Carried
from qmcforce.runtime.parallel import Team
from qmcforce.seams import State
from qmcforce.store.tree import Tree


@dataclass(frozen=True, eq=False)
class OrbitalState(State):
    system_identity: dict[str, Any]
    nuclei: np.ndarray
    box: np.ndarray | None
    recipe: dict[str, Any]  # the mean field, the core, the twist and the trial that it was made with
    field: MeanField
    carried: Carried
    properties: dict[str, Any]  # the results that wait until they are asked for

    @property
    def identity(self) -> dict[str, Any]:
        return self.system_identity

    @property
    def positions(self) -> np.ndarray:
        return self.nuclei

    @property
    def cell(self) -> np.ndarray | None:
        return self.box

    def to_tree(self, team: Team) -> Tree:
        return {
            "identity": self.identity,
            "positions": self.positions,
            "cell": self.cell,
            "recipe": self.recipe,
            "mean_field": self.field.to_tree(),
            "bases": self.carried.bases,
            "walkers": self.carried.walkers,
            "tolerance": self.carried.tolerance,
            "herd": self.carried.herd and self.carried.herd.to_tree(team),
            "properties": self.properties,
        }

    @classmethod
    def from_tree(cls, tree: Tree, team: Team) -> OrbitalState:
        herd = tree["herd"] and Herd.from_tree(tree["herd"], team)
        field = MeanField.from_tree(tree["mean_field"])
        geometry = tree["identity"], tree["positions"], tree["cell"]
        return cls(
            *geometry,
            tree["recipe"],
            field,
            Carried(tree["bases"], herd, tree["walkers"], tree["tolerance"]),
            tree["properties"],
        )
