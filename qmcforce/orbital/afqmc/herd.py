"""A population of walkers between windows, when all have the same weight."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qmcforce.runtime.parallel import Team
from qmcforce.store.tree import Tree


class Herd(NamedTuple):
    walkers: np.ndarray  # see `TrialState`
    phases: np.ndarray
    reference: float = 0.0  # the energy above the trial's at which their total weight stays level

    def chosen(self, indices: Any) -> Herd:
        return Herd(self.walkers[indices], self.phases[indices], self.reference)

    def resized(self, count: int) -> Herd:
        """Walkers that are used twice soon part ways."""
        return self.chosen(np.arange(count) * len(self.phases) // count)

    def to_tree(self, team: Team) -> Tree:
        walkers, phases = (np.concatenate(team.gather(own)) for own in (self.walkers, self.phases))
        return {"walkers": walkers, "phases": phases, "reference_energy": self.reference}

    @classmethod
    def from_tree(cls, tree: Tree, team: Team) -> Herd:
        """This rank's share."""
        whole = cls(tree["walkers"], tree["phases"], tree["reference_energy"])
        whole = whole.resized(max(len(whole.phases), team.size))
        return whole.chosen(team.share(len(whole.phases)))
