"""Cost per sample on one core, with and without forces, beside PyQMC. Run it on an idle machine."""

import argparse

import numpy as np
from matplotlib.figure import Figure

from benchmarks import yardstick
from qmcforce.runtime.resources import library_threads
from support.cases import NAMES, case
from support.sampling import make_sampler, seconds_per_sample


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=NAMES, help=f"any of: {', '.join(NAMES)}")
    parser.add_argument(
        "--back-ends", nargs="+", default=yardstick.BACK_ENDS, help="PyQMC's, to take the best of"
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the cost of the cubic cells against their size")
    arguments, costs = parser.parse_args(), {}
    print(
        "| Case | Energy, µs | With forces, µs | Ratio | PyQMC's energy, µs | With forces, yardsticks |\n"
        "|---|---|---|---|---|---|"
    )
    for name in arguments.cases:
        atoms = case(name)
        # PyQMC is too slow for the largest cell, and the others are compared with their neighbours.
        unit = (
            None
            if name in ("h256", "h54-triclinic", "hydroxyl")
            else yardstick.seconds_per_sample(atoms, arguments.back_ends)
        )
        variants = {name: {}}
        if name in ("water", "h54"):
            variants[f"{name}, double precision"] = {"precision": "double"}
        if atoms.pbc.any() and unit:
            variants[f"{name}, cc-pVDZ"] = {"basis": "cc-pvdz"}
        if name == "h54":
            variants["h54, twisted"] = {"twist": (0.25, 0.25, 0.25)}
        for label, settings in variants.items():
            sampler = make_sampler(atoms, **settings)
            energy, forces = (seconds_per_sample(sampler, with_forces) for with_forces in (False, True))
            if label[1:].isdigit():
                costs[len(atoms)] = energy, forces, unit or np.nan
            compared = f"{unit * 1e6:,.0f} | {forces / unit:.2f}" if unit else "– | –"
            own = f"{energy * 1e6:,.0f} | {forces * 1e6:,.0f} | {forces / energy:.1f}"
            print(
                f"| {label} | {own} | {compared} |",
                flush=True,
            )
    if arguments.plot:
        plot(costs, arguments.plot)


def plot(costs: dict[int, tuple[float, float, float]], path: str) -> None:
    figure = Figure(figsize=(4.5, 3.2), layout="constrained")
    axes = figure.subplots()
    labels = ["energy", "energy, forces and stress", "PyQMC's energy"]
    axes.loglog(list(costs), 1e3 * np.array(list(costs.values())), "o-", label=labels)
    axes.set(xlabel="Hydrogen atoms", ylabel="ms per sample")
    axes.set_xticks(list(costs), map(str, costs))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    with library_threads(1):
        main()
