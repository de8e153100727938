"""Is the force's variance finite? At the node of three hydrogen atoms the unweighted estimator diverges.

Its distribution under |Ψ|² is measured from the same guided samples, by their weights. They visit the node,
so they reach much further into the tail than plain sampling could. With matplotlib, the tails are drawn
in docs/evidence/force-tails.png.
"""

import sys
from typing import Any

import numpy as np
from ase import Atoms

from qmcforce.realspace.sampling.pack import Batch, Measure
from support.sampling import make_sampler
from support.single_point import evaluate
from validation.common import run_checks

H3 = Atoms("H3", [[0, 0, 0], [0, 0, 0.8], [0, 0.7, 1.4]])
STEPS, TAIL = 250_000, 1000

# The sizes of an estimator's terms in falling order, and the probability of each.
Tail = tuple[np.ndarray, np.ndarray]


def force_terms() -> tuple[np.ndarray, np.ndarray]:
    """Each sample's deviation in one force component, in Ha/bohr, and its weight: (steps, walkers)."""
    sampler, rows = make_sampler(H3), []
    sampler.sweeps, sampler.ensembles[0].epsilon_squared = 2, 0.05

    def keep(twist: int, thread: int, batch: Batch) -> None:
        rows.append(np.stack([batch.weights, batch.energies, batch.slopes[:, 0, 2], batch.slopes[:, 1, 2]]))

    sampler.run(STEPS, Measure(slopes=True), keep, settle=100)
    weights, energies, direct, log = np.concatenate(rows, axis=1)
    weights /= weights.mean()
    terms = direct + 2 * (energies - np.mean(weights * energies)) * (log - np.mean(weights * log))
    return terms - np.mean(weights * terms), weights


def tail(terms: np.ndarray, weights: np.ndarray) -> Tail:
    order = np.argsort(-np.abs(terms), axis=None)
    return np.abs(terms).ravel()[order], weights.ravel()[order] / weights.sum()


def tail_index(sizes: np.ndarray, probabilities: np.ndarray) -> float:
    """Hill's estimate of α in P(|x| > t) ~ t^−α. The variance is finite for α > 2."""
    return float(1 / np.average(np.log(sizes[:TAIL] / sizes[TAIL]), weights=probabilities[:TAIL]))


def exponent(sizes: np.ndarray, errors: list[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def plot(tails: dict[str, Tail]) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, (sizes, probabilities) in tails.items():
        ranks = np.unique(np.geomspace(10, len(sizes) / 2, 300).astype(int))
        label = f"{name}, tail index {tail_index(sizes, probabilities):.1f}"
        axes.loglog(sizes[ranks], probabilities.cumsum()[ranks], label=label)
    axes.set(xlabel="Deviation of one sample's force (Ha/bohr)", ylabel="Probability beyond")
    axes.legend()
    figure.savefig("docs/evidence/force-tails.png", dpi=110)


def scatter(run: dict[str, Any]) -> bool:
    terms, weights = force_terms()
    tails = {"reweighted": tail(weights * terms, np.ones_like(weights)), "unweighted": tail(terms, weights)}
    plot(tails)
    guided, plain = (tail_index(*own) for own in tails.values())
    print(f"tail index {guided:.1f} reweighted and {plain:.2f} unweighted, each ± {TAIL**-0.5:.0%}")
    sizes = 20 * 10 ** np.arange(4)
    slope = exponent(sizes, [(weights * terms).T.reshape(-1, n).mean(axis=1).std() for n in sizes])
    print(f"  the scatter of means of {sizes[0]} to {sizes[-1]} samples goes as samples^{slope:.3f}")
    return guided > 4 and abs(plain - 1.5) < 0.25 and abs(slope + 0.5) < 0.04


def error_bars(run: dict[str, Any]) -> bool:
    sizes = 10 ** np.arange(3, 7)
    errors = [evaluate(H3, optimize="none", samples=n, **run)["forces_error"][0, 2] for n in sizes]
    slope = exponent(sizes, errors)
    print(f"the reported error for {sizes[0]} to {sizes[-1]} samples goes as samples^{slope:.3f}")
    return abs(slope + 0.5) < 0.04


if __name__ == "__main__":
    sys.exit(run_checks(__doc__, {"tails": scatter, "error-bars": error_bars}))
