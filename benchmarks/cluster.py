"""Measure what limits 128 hydrogen atoms on many ranks, and predict the efficiency. Needs an idle machine."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from qmcforce import meanfield
from qmcforce.estimates.goal import Goal
from qmcforce.realspace.optimize.gradient import sample_gradient
from qmcforce.realspace.optimize.parametrisation import Parametrisation
from qmcforce.realspace.vmc.equilibration import equilibrate
from qmcforce.realspace.vmc.tally import produce
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from qmcforce.runtime.resources import library_threads
from support.cases import case
from support.sampling import make_sampler

RANKS = 1000
# Assumed, not measured: a modest cluster network, and a tree for each reduction and each broadcast.
LATENCY, BYTES_PER_SECOND = 5e-6, 2e9


class CountingTeam(Team):
    def __init__(self) -> None:
        super().__init__()
        self.sizes: list[int] = []

    def sum(self, array: np.ndarray) -> np.ndarray:
        self.sizes.append(array.nbytes)
        return array

    def take(self, label: str) -> float:
        """Report the sums since the last call, and return their predicted time."""
        sizes, self.sizes = self.sizes, []
        print(f"{label}: {len(sizes)} sums of {sum(sizes) / 1e3:,.0f} kB in all")
        return 2 * np.log2(RANKS) * (len(sizes) * LATENCY + sum(sizes) / BYTES_PER_SECOND)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - started, result


def main() -> None:
    team = CountingTeam()
    sampler = make_sampler(case("h128"), team=team)
    sampler.sweeps, system = 3, sampler.model.system
    serial = {"mean field": timed(meanfield.solve, system, "lda")[0]}
    # A settled ensemble takes two short rounds. These random orbitals might take more, so scale to two.
    seconds = timed(equilibrate, sampler, Progress(), False)[0]
    serial["equilibration"] = seconds * 2 / team.sizes.count(16)
    team.sizes.clear()

    samples = 2 * sampler.steps_per_round * sampler.samples_per_step
    seconds, production = timed(produce, sampler, Goal(True, np.inf, np.inf, samples, np.inf), Progress())
    per_sample, per_round = seconds / samples, team.take("two rounds of sampling") / 2
    sampling_share = per_round / (seconds / 2)
    production.estimate.covariance(team)
    serial["sums"] = team.take("the final covariance")

    seconds, parametrisation = timed(Parametrisation, sampler.parameters, (system.n_up, system.n_down), True)
    gradient_seconds, gradient = timed(sample_gradient, sampler, 32, parametrisation.directions, True, True)
    serial["sums"] += team.take("one optimisation step")
    settling = gradient_seconds - gradient.estimate.samples * per_sample
    serial["optimiser"] = (
        seconds
        + timed(parametrisation.step, np.zeros(parametrisation.size), gradient, 32)[0]
        + max(settling, 0)
    )

    print(
        f"a sample takes {per_sample * 1e3:.0f} ms; serial seconds:",
        *(f"{k} {v:.2f};" for k, v in serial.items()),
    )
    print(f"predicted efficiency on {RANKS} ranks, while sampling: {1 / (1 + sampling_share):.1%}")
    for total in (1e5, 1e6, 1e7):
        parallel = total * per_sample / RANKS
        efficiency = parallel / (parallel * (1 + sampling_share) + sum(serial.values()))
        print(f"  for a whole step of dynamics with {total:.0e} samples: {efficiency:.0%}")


if __name__ == "__main__":
    with library_threads(1):
        main()
