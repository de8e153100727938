"""What the orbitals' response does to the time and the error bar of a force. Run it on an idle machine.

Both runs optimise the same Jastrow factor from the same seed, and then sample to the same error.
"""

import argparse
import time

import numpy as np

from qmcforce.calculators import QMC
from support.cases import case


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="benzene", choices=["water", "benzene", "h14"])
    parser.add_argument("--target-force-error", type=float, default=0.1)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    atoms, settings = case(arguments.case), {"seed": 1, "threads": arguments.threads}
    QMC(optimize="none", samples=64, **settings).get_forces(case("water"))  # loads the kernels

    print("| Response | Total, s | Sampling, s | Samples | Error × √samples, eV/Å |\n|---|---|---|---|---|")
    rows, forces = [], []
    for respond in (False, True):
        calculator = QMC(
            optimize="jastrow",
            orbital_response=respond,
            target_force_error=arguments.target_force_error,
            **settings,
        )
        started = time.perf_counter()
        forces.append(calculator.get_forces(atoms))
        total, sampling = time.perf_counter() - started, calculator.diagnostics["seconds_sampling"]
        samples = calculator.results["samples"]
        spread = np.sqrt(samples * np.mean(calculator.results["forces_error"] ** 2))
        rows.append(np.array([total, sampling, spread]))
        label = "on" if respond else "off"
        print(f"| {label} | {total:.1f} | {sampling:.1f} | {samples:,} | {spread:.1f} |", flush=True)
    total, sampling, spread = rows[1] / rows[0] - 1
    print(f"\nTotal time {total:+.0%}, sampling time {sampling:+.0%}, error at equal samples {spread:+.0%}.")
    print(
        f"The forces differ by {np.sqrt(np.mean((forces[1] - forces[0]) ** 2)):.2f} eV/Å RMS, noise included."
    )


if __name__ == "__main__":
    main()
