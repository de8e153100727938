"""Does a reference that drives most steps leave the averages of a QMC run as they are?"""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.morse import MorsePotential

from qmcforce.analysis import average
from qmcforce.calculators import QMC
from qmcforce.dynamics import SecondOrderLangevin
from support.cases import hydrogen
from validation.common import run_checks


def sampled(atoms: Atoms, steps: int, observe: Any, seed: int, **keywords: Any) -> np.ndarray:
    """The means of what is observed, and their errors."""
    dynamics = SecondOrderLangevin(atoms, rng=np.random.default_rng([seed, steps]), **keywords)
    dynamics.run(80)
    started = time.process_time()
    series = np.transpose([observe(dynamics) for _ in dynamics.irun(steps)])
    seconds = (time.process_time() - started) / steps
    found = [average(own) for own in series]
    print(
        f"\n  {keywords.get('qmc_every', 1)} steps to a QMC force, {seconds:.3f} s each: ",
        *found,
        sep="  ",
        end="",
        flush=True,
    )
    return np.array([(own.value, own.error) for own in found]).T


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    misses = (first[0] - second[0]) / np.hypot(first[1], second[1])
    print(f"\n  differences in σ: {misses.round(1)}")
    return bool(np.abs(misses).max() < 3)


def h2(run: dict[str, Any]) -> bool:
    """The bond and its squared deviation. The reference's is 0.03 Å too long, and a third too soft."""

    def bond(dynamics: SecondOrderLangevin) -> tuple[float, float]:
        length = np.linalg.norm(np.subtract(*dynamics.whole_step_positions))
        return length, (length - 0.756) ** 2

    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.75]], calculator=QMC(target_force_error=0.5, **run))
    common = {
        "timestep": 0.25 * units.fs,
        "temperature_K": 1000,
        "friction": 0.6 / units.fs,
        "seed": run["seed"],
    }
    split = {"reference": MorsePotential(epsilon=4.0, r0=0.77, rho0=1.33), "qmc_every": 3}
    return agree(sampled(atoms, 3000, bond, **common), sampled(atoms, 9000, bond, **common, **split))


def h14(run: dict[str, Any]) -> bool:
    """The stress's pressure in GPa, and each atom's neighbours within 0.8, 1.0 and 1.3 Å. 0.8 g/cm³."""

    def structure(dynamics: SecondOrderLangevin) -> list[float]:
        image = Atoms("H14", dynamics.whole_step_positions, cell=atoms.cell, pbc=True)
        distances = image.get_all_distances(mic=True)
        neighbours = [np.sum(distances < radius) / 14 - 1 for radius in (0.8, 1.0, 1.3)]
        return [-dynamics.results["stress"][:3].mean() / units.GPa, *neighbours]

    atoms = hydrogen(14, 1.5, run["seed"])
    atoms.calc = QMC(target_force_error=1.0, **run)
    common = {
        "timestep": 0.5 * units.fs,
        "temperature_K": 5000,
        "friction": 0.1 / units.fs,
        "seed": run["seed"],
    }
    return agree(
        sampled(atoms, 1200, structure, **common),
        sampled(atoms, 1600, structure, **common, reference="lda", qmc_every=4),
    )


if __name__ == "__main__":
    sys.exit(run_checks(__doc__, {"h2": h2, "h14": h14}))
