"""Does the barostat give the volume its exact distribution, and agree with QMC at a fixed volume?"""

import sys
from functools import partial
from typing import Any

import numpy as np
from ase import units

from qmcforce.analysis import average
from qmcforce.calculators import QMC
from qmcforce.dynamics import SecondOrderLangevin
from support.cases import hydrogen
from support.models import NoisyModel, record
from support.pressure_models import HarmonicSolid, IdealGas, cell_of
from validation.common import run_checks


def model(
    kind: type,
    steps: int,
    run: dict[str, Any],
    beads: int = 1,
    withheld: tuple[str, ...] = (),
    **options: Any,
) -> bool:
    """With results withheld from the integrator, it holds if the distribution is wrong."""
    system = kind()
    atoms = system.atoms(withheld, seed=run["seed"])
    if "qmc_every" in options:
        softer = kind()
        softer.sites, softer.bulk_modulus = system.sites, 0.7 * system.bulk_modulus
        atoms.calc.factor, options["reference"] = atoms.calc.factor / 2, NoisyModel(softer.exact)
    dynamics = system.dynamics(atoms, beads, run["seed"], **options)
    volumes = record(dynamics, steps, lambda: np.linalg.det(cell_of(dynamics)))
    exact_mean, exact_width = system.exact_volume(beads)
    mean, variance = average(volumes / exact_mean), average(((volumes - volumes.mean()) / exact_width) ** 2)
    width = np.sqrt(variance.value)
    print(
        f"over the exact ones, mean {mean} and width {width:.3f} ± {variance.error / (2 * width):.3f}",
        flush=True,
    )
    return bool(abs(mean.value - 1) < 0.01 and abs(width - 1) < 0.05) != bool(withheld)


def h14(run: dict[str, Any]) -> bool:
    """The liquid is held at 400 GPa, and then at the mean volume that it had.

    The ensembles' mean pressures differ by ½ P″ var(V). The manual's isotherm has P ∝ V^−2.4.
    """
    atoms, rng = hydrogen(14, 1.28, run["seed"]), np.random.default_rng(run["seed"])
    atoms.calc = QMC(twist="special", target_force_error=1.5, **run)
    common = {"timestep": 0.5 * units.fs, "temperature_K": 5000, "friction": 0.1 / units.fs, "rng": rng}
    SecondOrderLangevin(atoms, **common).run(40)
    moving = SecondOrderLangevin(atoms, pressure=400 * units.GPa, barostat_time=8 * units.fs, **common)
    moving.run(60)
    volumes = record(moving, 1800, atoms.get_volume)
    volume = average(volumes)
    atoms.set_cell(atoms.cell * (volume.value / atoms.get_volume()) ** (1 / 3), scale_atoms=True)
    fixed = SecondOrderLangevin(atoms, **common)

    def pressure() -> float:
        return (
            2 * atoms.get_kinetic_energy() / (3 * volume.value) - fixed.results["stress"][:3].mean()
        ) / units.GPa

    found = average(record(fixed, 700, pressure))
    expected = 400 * (1 - 2.4 * 3.4 / 2 * volumes.var() / volume.value**2)
    error = np.hypot(found.error, 2.4 * 400 * volume.error / volume.value)
    print(f"volume {volume} Å³, with a width of {volumes.std():.2f}")
    print(f"  fixed there: {found} GPa, against {expected:.1f} ± {error:.1f}")
    return bool(abs(found.value - expected) < 3 * error < 20)


CHECKS = {
    "gas": partial(model, IdealGas, 200_000),
    "gas-beads": partial(model, IdealGas, 150_000, beads=3),
    "gas-withheld": partial(
        model, IdealGas, 20_000, withheld=("forces_covariance", "forces_stress_covariance")
    ),
    "solid": partial(model, HarmonicSolid, 60_000),
    "solid-flexible": partial(model, HarmonicSolid, 60_000, flexible_cell=True),
    "solid-beads": partial(model, HarmonicSolid, 60_000, beads=4, flexible_cell=True),
    "solid-reference": partial(model, HarmonicSolid, 60_000, beads=4, qmc_every=2, contracted_beads=1),
    "solid-withheld": partial(
        model, HarmonicSolid, 20_000, withheld=("stress_error", "forces_stress_covariance")
    ),
    "h14": h14,
}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
