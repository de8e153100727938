"""H2 with QMC forces: the bond length and kinetic energy from the real i-PI against those from PIOUD.

Four beads are far from converged at 300 K, but both sample the same ring, and the cost goes with the beads.
The default takes 8,000 evaluations.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcforce.dynamics import PIOUD
from support.ipi_server import read_properties, serve

BEADS = 4
TEMPERATURE_K = 300.0
TIMESTEP_FS = 0.4
TAU_FS = 10.0  # so short that the force noise heats i-PI's run by under 1%
DISCARDED_STEPS = 100
BLOCKS = 15
# Name, and the largest error of the difference at which agreement still says something.
OBSERVABLES = (("bond length (Å)", 0.003), ("kinetic energy (eV)", 0.005))


def hydrogen(calculator: Any) -> Atoms:
    return Atoms("H2", [[0, 0, 0], [0, 0, 0.75]], calculator=calculator)


def mean_bond(bead_positions: np.ndarray) -> np.ndarray:
    return np.linalg.norm(bead_positions[..., 0, :] - bead_positions[..., 1, :], axis=-1).mean(axis=-1)


def sample_with_ipi(calculator: Any, steps: int) -> np.ndarray:
    """The observables at each step, (steps, 2)."""
    positions = [f"atom_x({atom};{bead})" for bead in range(BEADS) for atom in range(2)]
    server = {
        "steps": steps,
        "beads": BEADS,
        "temperature_K": TEMPERATURE_K,
        "timestep_fs": TIMESTEP_FS,
        "thermostat": f"<thermostat mode='pile_l'><tau units='femtosecond'> {TAU_FS} </tau></thermostat>",
        "properties": ", ".join(["kinetic_cv", *positions]),
    }
    run = {"temperature_K": TEMPERATURE_K, "timestep": TIMESTEP_FS * units.fs, "tau": TAU_FS * units.fs}
    with tempfile.TemporaryDirectory() as folder:
        client = serve(Path(folder), hydrogen(calculator), server, beads=BEADS, log=sys.stderr, **run)
        rows = read_properties(folder)[1:]
    print(f"estimated heating of i-PI's run: {client.heating_K:.1f} K")
    bonds = mean_bond(rows[:, 1:].reshape(-1, BEADS, 2, 3) * units.Bohr)
    return np.column_stack([bonds, rows[:, 0] * units.Hartree])


def sample_with_pioud(calculator: Any, steps: int) -> np.ndarray:
    """The observables at each step, (steps, 2)."""
    dynamics = PIOUD(
        hydrogen(calculator),
        timestep=TIMESTEP_FS * units.fs,
        temperature_K=TEMPERATURE_K,
        beads=BEADS,
        friction=1 / (TAU_FS * units.fs),
        rng=np.random.default_rng(1),
    )
    rows = []
    for step, _ in enumerate(dynamics.irun(steps)):
        rows.append([mean_bond(dynamics.bead_positions), dynamics.get_centroid_virial_kinetic_energy()])
        if step % 100 == 0:
            print(f"PIOUD step {step} of {steps}", file=sys.stderr)
    return np.array(rows[1:])


def mean_and_error(series: np.ndarray) -> np.ndarray:
    blocks = np.array([block.mean(axis=0) for block in np.array_split(series[DISCARDED_STEPS:], BLOCKS)])
    return np.column_stack([blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / np.sqrt(BLOCKS)])


def agree(calculator: Any, steps: int) -> bool:
    hydrogen(calculator).get_forces()  # one optimised wavefunction for both runs
    one, other = calculator.spawn(2)
    from_ipi = mean_and_error(sample_with_ipi(one, steps))
    from_pioud = mean_and_error(sample_with_pioud(other, steps))
    holds = True
    for (name, largest_error), (a, da), (b, db) in zip(OBSERVABLES, from_ipi, from_pioud, strict=True):
        error = np.hypot(da, db)
        print(f"{name}: i-PI {a:.4f} ± {da:.4f}, PIOUD {b:.4f} ± {db:.4f}, {abs(a - b) / error:.1f} σ apart")
        if error > largest_error:
            print(f"  the error is above {largest_error}: run more steps")
        holds &= abs(a - b) < 3 * error and error <= largest_error
    return bool(holds)


def main() -> int:
    from qmcforce.calculators import QMC

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    steps = parser.parse_args().steps
    return 0 if agree(QMC(target_force_error=0.2, seed=1, threads=1), steps) else 1


if __name__ == "__main__":
    raise SystemExit(main())
