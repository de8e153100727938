"""Core time and samples that each optimiser needs to reach a given energy, and where it ends."""

import argparse

import numpy as np

from qmcforce.runtime.resources import library_threads
from qmcforce.settings import DECLARATIONS
from support.cases import NAMES, case
from support.optimising import cost_to_reach, optimise

_MARGINS = (0.02, 0.01)  # hartree above the lower of the final energies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["water", "h14"], help=f"any of: {', '.join(NAMES)}")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each optimiser")
    parser.add_argument("--final-samples", type=int, default=40_000, help="for the energy of each result")
    parser.add_argument("--force-error", type=float, default=0.1, help="in eV/Å; it sets the effort")
    arguments = parser.parse_args()
    margins = " | ".join(f"To within {1e3 * margin:.0f} mHa" for margin in _MARGINS)
    print(f"| Case | Optimiser | {margins} | Whole run | Final energy, Ha | Converged |\n" + "|---" * 7 + "|")
    for name in arguments.cases:
        runs = {
            method: [
                optimise(
                    case(name),
                    arguments.final_samples,
                    optimizer=method,
                    seed=seed,
                    target_force_error=arguments.force_error,
                )
                for seed in range(arguments.seeds)
            ]
            for method in DECLARATIONS["optimizer"].kind.choices
        }
        finals = {method: np.mean([run.energy for run in own]) for method, own in runs.items()}
        for method, own in runs.items():
            costs = " | ".join(cost_to_reach(own, min(finals.values()) + margin) for margin in _MARGINS)
            seconds, samples = np.mean([run.steps[-1, :2] for run in own], axis=0)
            error = np.linalg.norm([run.error for run in own]) / len(own)
            converged = sum(run.report.converged for run in own)
            print(
                f"| {name} | {method} | {costs} | {seconds:.1f} s, {samples:,.0f} | "
                f"{finals[method]:.4f} ± {error:.4f} | {converged} of {len(own)} |",
                flush=True,
            )


if __name__ == "__main__":
    with library_threads(1):
        main()
