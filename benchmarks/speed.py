"""Cost per sample on one core, with and without forces, beside PyQMC. Run it on an idle machine."""

import argparse

from benchmarks import yardstick
from benchmarks.cases import NAMES, case
from benchmarks.sampling import make_sampler, seconds_per_sample
from qmcforce.resources import library_threads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=NAMES, help=f"any of: {', '.join(NAMES)}")
    parser.add_argument(
        "--back-ends", nargs="+", default=yardstick.BACK_ENDS, help="PyQMC's, to take the best of"
    )
    arguments = parser.parse_args()
    print(
        "| Case | Energy, µs | With forces, µs | Ratio | PyQMC's energy, µs | With forces, yardsticks |\n"
        "|---|---|---|---|---|---|"
    )
    for name in arguments.cases:
        atoms = case(name)
        # PyQMC is too slow for the largest cell, and the triclinic one is compared with the cube.
        unit = (
            None
            if name in ("h256", "h54-triclinic")
            else yardstick.seconds_per_sample(atoms, arguments.back_ends)
        )
        variants = {name: {}}
        if atoms.pbc.any() and unit:
            variants[f"{name}, cc-pVDZ"] = {"basis": "cc-pvdz"}
        if name == "h54":
            variants["h54, twisted"] = {"twist": (0.25, 0.25, 0.25)}
        for label, settings in variants.items():
            sampler = make_sampler(atoms, **settings)
            energy, forces = (seconds_per_sample(sampler, with_forces) for with_forces in (False, True))
            compared = f"{unit * 1e6:,.0f} | {forces / unit:.2f}" if unit else "– | –"
            own = f"{energy * 1e6:,.0f} | {forces * 1e6:,.0f} | {forces / energy:.1f}"
            print(
                f"| {label} | {own} | {compared} |",
                flush=True,
            )


if __name__ == "__main__":
    with library_threads(1):
        main()
