"""What a user pays: the mean squared force error times the core-seconds of sampling, σ²t.

The case is water with a bare Hartree-Fock determinant. Each row changes one of the sampler's choices.
"""

from typing import Any
from unittest import mock

import numpy as np
from ase.units import Bohr, Hartree

from benchmarks import yardstick
from qmcforce.calculators import QMC
from qmcforce.runtime.resources import library_threads
from support.cases import case
from support.single_point import BARE_HARTREE_FOCK

SAMPLES = 150_000
_CONSTANTS = {
    "acceptance": ("vmc.equilibration._ACCEPTANCE", 0.3, 0.55),
    "mean guiding weight": ("vmc.equilibration._MEAN_WEIGHT", 0.5, 0.85),
    "warp's crossover², bohr²": ("sampling.warp._SQUARED_CROSSOVER", 1.0, 100.0),
    "share of long steps": ("sampling.pack._LONG_STEP_SHARE", 0.0),
}


def cost(**settings: Any) -> float:
    """In (Ha/bohr)² s."""
    calculator = QMC(samples=SAMPLES, threads=1, seed=0, **BARE_HARTREE_FOCK, **settings)
    calculator.get_forces(case("water"))
    squared_error = np.mean((calculator.results["forces_error"] * Bohr / Hartree) ** 2)
    return squared_error * calculator.diagnostics["seconds_sampling"]


def main() -> None:
    unit = yardstick.seconds_per_sample(case("water"))
    print(f"| Choice | σ²t, yardsticks |\n|---|---|\n| defaults | {cost() / unit:.2f} |")
    for sweeps in (1, 2, 8):
        print(f"| sweeps per sample {sweeps} | {cost(sweeps_per_sample=sweeps) / unit:.2f} |", flush=True)
    for label, (name, *values) in _CONSTANTS.items():
        for value in values:
            with mock.patch(f"qmcforce.realspace.{name}", value):
                print(f"| {label} {value:g} | {cost() / unit:.2f} |", flush=True)


if __name__ == "__main__":
    with library_threads(1):
        main()
