"""Are the error bars honest? Default runs, optimisation included, with 20 seeds."""

import sys
from typing import Any

import numpy as np
from ase.build import molecule
from scipy.stats import chi2

from qmcforce.calculators import QMC
from support.cases import case
from support.single_point import evaluate
from validation.common import run_checks, scatter_over_error

RUNS = 20


def water(run: dict[str, Any]) -> bool:
    results = []
    print("scatter over reported error", end="")
    for k in range(RUNS):
        results.append(evaluate(molecule("H2O"), seed=run["seed"] + k, threads=run["threads"]))
        if k:
            ratios = {name: scatter_over_error(results, name) for name in ("forces", "energy")}
            print(
                f"\n  {k + 1} runs: forces {ratios['forces']:.2f}, energy {ratios['energy']:.2f}",
                end="",
                flush=True,
            )
    print(
        f"\n  mean energy {np.mean([r['energy'] for r in results]):.3f} eV; "
        f"approximations: { {r['forces_approximation'] for r in results} }"
    )
    low, high = np.sqrt(chi2.ppf([0.0015, 0.9985], RUNS - 1) / (RUNS - 1))
    return abs(ratios["forces"] - 1) < 0.25 and low < ratios["energy"] < high


def h14(run: dict[str, Any]) -> bool:
    """The stress has six components only, so its ratio is itself uncertain by about 0.08."""
    results, shares = [], []
    for k in range(RUNS):
        atoms = case("h14")
        atoms.calc = QMC(seed=run["seed"] + k, threads=run["threads"])
        atoms.get_forces()
        results.append(atoms.calc.results)
        shares.append(atoms.calc.diagnostics["parameter_noise_share"])
        print(".", end="", flush=True)
    ratios = {name: scatter_over_error(results, name) for name in ("forces", "stress", "energy")}
    listed = ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
    print(
        f"\n  scatter over reported error: {listed}"
        f"\n  share of the parameters' noise {np.mean(shares):.2f}, with a spread of {np.std(shares):.2f}; "
        f"approximations: { {r['forces_approximation'] for r in results} }"
    )
    return all(abs(ratios[name] - 1) < 0.1 for name in ("forces", "stress"))


if __name__ == "__main__":
    sys.exit(run_checks(__doc__, {"water": water, "h14": h14}))
