"""Walkers that take their steps together, as a source for the stopping rule."""

from __future__ import annotations

import abc
import math

import numpy as np

from qmcforce.runtime.parallel import Team


class Lockstep(abc.ABC):
    """A step gives one sample from every walker of every twist, thread and rank."""

    team: Team
    counted: np.ndarray  # (twists, threads, walkers) 1 where a walker's samples are wanted
    fewest_steps: int
    steps_per_round: int

    @abc.abstractmethod
    def take_steps(self, steps: int) -> None: ...

    @property
    def fewest_samples(self) -> int:
        return self.fewest_steps * self.counted.size * self.team.size

    def advance(self, samples: float, exactly: bool = False) -> None:
        steps = (math.floor if exactly else math.ceil)(samples / (self.counted.size * self.team.size))
        if steps == 0:
            # Only some walkers of the last step count. They are dealt to the twists in turn.
            n_twists, n_local = len(self.counted), self.counted[0].size
            turns = (self.team.rank * n_local + np.arange(n_local)) * n_twists + np.arange(n_twists)[:, None]
            self.counted[...] = (turns < samples).reshape(self.counted.shape)
        self.take_steps(min(max(steps, 1), self.steps_per_round))
