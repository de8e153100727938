"""A method with no walkers and no wavefunction, and the example of the manual's page on adding one.

Its energy is that of a spring between the first two atoms, and each sample adds Gaussian noise.
`python -m tests.seams.toy_method ...` is the command, with this method in its tables.
"""

import sys
from dataclasses import dataclass

import numpy as np

from qmcforce import engine, settings
from qmcforce.cli.main import main
from qmcforce.errors import InputError
from qmcforce.estimates.estimate import Columns, Estimate
from qmcforce.estimates.goal import Goal
from qmcforce.estimates.plausibility import Expectation
from qmcforce.estimates.results import as_results
from qmcforce.estimates.stopping import sample_until
from qmcforce.seams import Method, Outcome

STIFFNESS, LENGTH, NOISE = 0.35, 1.4, 0.05  # in atomic units


def spring(positions):
    """The energy, and then its gradient."""
    bond = positions[0] - positions[1]
    stretch = np.linalg.norm(bond) - LENGTH
    slope = STIFFNESS * stretch * bond / np.linalg.norm(bond)
    return np.concatenate([[STIFFNESS * stretch**2 / 2], slope, -slope])


class NoisySpring:
    """A `Source`."""

    fewest_samples = 64

    def __init__(self, system, run):
        self.exact, self.team, self.rng = spring(system.positions), run.team, np.random.default_rng(run.seeds)
        self.rows = np.zeros((0, len(self.exact)))

    def advance(self, samples, exactly=False):
        own = len(range(self.team.rank, int(np.ceil(samples)), self.team.size))
        self.rows = np.vstack([self.rows, self.rng.normal(self.exact, NOISE, (own, len(self.exact)))])

    def estimate(self, final=False):
        count = sum(self.team.gather(len(self.rows)))
        mean = self.team.sum(self.rows.sum(axis=0)) / count
        factors = (self.rows - mean) / np.sqrt(count * (count - 1))
        return Estimate.from_columns(Columns(n_gradient=6), mean, factors, self.team, NOISE**2, count)


@dataclass(frozen=True)
class Visits:
    """A `State`. It only counts the geometries that it has been carried through."""

    identity: dict
    positions: np.ndarray
    count: int
    cell = None
    is_sound = True

    def to_tree(self, team):
        return {"identity": self.identity, "positions": self.positions, "count": self.count}


class Toy(Method):
    def check(self, system, settings):
        if system.periodic or len(system.symbols) != 2:
            raise InputError("method='toy' needs a molecule of two atoms")

    def evaluate(self, system, last, run):
        goal = Goal.from_settings(run.settings, len(system.symbols))
        sampled = sample_until(NoisySpring(system, run), goal, run.team, run.progress)
        state = Visits(system.identity(), system.positions, last.count + 1 if last else 1)
        results = as_results(sampled.estimate, system.volume, run.team)
        expected = Expectation("that of the spring at rest", 0.0, below=0.0, above=1.0)
        return Outcome(results, state, [expected], {"visits": state.count})

    def load(self, tree, run):
        return Visits(tree["identity"], tree["positions"], tree["count"])


if __name__ == "__main__":
    settings.METHOD_FAMILIES["toy"], engine.FAMILIES["toy"] = "toy", Toy()
    sys.exit(main())
