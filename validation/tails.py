"""Is the force's variance finite? Three hydrogen atoms have a node, at which the unweighted estimator diverges.

Writes the tails to docs/force-tails.png if matplotlib is installed.
"""

import sys
from typing import Any

import numpy as np
from ase import Atoms

from benchmarks.sampling import make_sampler
from qmcforce.sampling.pack import Batch, Measure
from validation.common import evaluate, run_checks

H3 = Atoms("H3", [[0, 0, 0], [0, 0, 0.8], [0, 0.7, 1.4]])
STEPS, TAIL = 500_000, 1000


def force_terms(per_closeness: float) -> np.ndarray:
    """Each sample's part of the error of the force on one atom along z, in Ha/bohr: (steps, walkers)."""
    sampler, rows = make_sampler(H3), []
    sampler.sweeps, sampler.ensembles[0].per_closeness = 2, per_closeness

    def keep(twist: int, thread: int, batch: Batch) -> None:
        rows.append(np.stack([batch.weights, batch.energies, batch.slopes[:, 0, 2], batch.slopes[:, 1, 2]]))

    sampler.run(STEPS, Measure(slopes=True), keep, settle=100)
    weights, energies, direct, log = np.concatenate(rows, axis=1)
    weights /= weights.mean()
    terms = direct + 2 * (energies - np.mean(weights * energies)) * (log - np.mean(weights * log))
    return weights * (terms - np.mean(weights * terms))


def tail_index(terms: np.ndarray) -> float:
    """Hill's estimate of α in P(|x| > t) ~ t^−α. The variance is finite for α > 2."""
    largest = np.sort(np.abs(terms), axis=None)[-TAIL - 1 :]
    return float(1 / np.mean(np.log(largest[1:] / largest[0])))


def exponent(sizes: np.ndarray, errors: list[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def plot(series: dict[str, np.ndarray]) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, terms in series.items():
        ranks = np.unique(np.geomspace(1, terms.size / 2, 300).astype(int))
        sizes = np.sort(np.abs(terms), axis=None)[-ranks]
        axes.loglog(sizes, ranks / terms.size, label=f"{name}, tail index {tail_index(terms):.1f}")
    axes.set(xlabel="Deviation of one sample's force (Ha/bohr)", ylabel="Share of samples beyond")
    axes.legend()
    figure.savefig("docs/force-tails.png", dpi=110)


def tails(run: dict[str, Any]) -> bool:
    series = {"reweighted": force_terms(0.1), "unweighted": force_terms(0.0)}
    plot(series)
    guided, plain = map(tail_index, series.values())
    print(f"tail index {guided:.1f} reweighted and {plain:.2f} unweighted, each ± {TAIL**-0.5:.0%}")
    sizes = 40 * 10 ** np.arange(4)
    slope = exponent(sizes, [series["reweighted"].T.reshape(-1, n).mean(axis=1).std() for n in sizes])
    print(f"  the scatter of means of {sizes[0]} to {sizes[-1]} samples goes as samples^{slope:.3f}")
    return guided > 4 and abs(plain - 1.5) < 0.25 and abs(slope + 0.5) < 0.04


def error_bars(run: dict[str, Any]) -> bool:
    sizes = 2 * 10 ** np.arange(3, 7)
    errors = [evaluate(H3, optimize="none", samples=n, **run)["forces_error"][0, 2] for n in sizes]
    slope = exponent(sizes, errors)
    print(f"the reported error for {sizes[0]} to {sizes[-1]} samples goes as samples^{slope:.3f}")
    return abs(slope + 0.5) < 0.04


if __name__ == "__main__":
    sys.exit(run_checks(__doc__, {"tails": tails, "error-bars": error_bars}))
