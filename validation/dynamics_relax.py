"""With QMC forces, does NoisyRelax find the geometries of H2 and water? Do BFGS and FIRE converge?"""

from __future__ import annotations

import argparse
import time

import numpy as np
from ase import Atoms
from ase.optimize import BFGS, FIRE

from qmcforce.dynamics import NoisyRelax

# Experimental equilibrium geometries, in Å and degrees.
H2_BOND, WATER_BOND, WATER_ANGLE = 0.7414, 0.958, 104.5
WATER_SECONDS = 900


def with_qmc(atoms: Atoms, **keywords: float) -> Atoms:
    from qmcforce.calculators import QMC

    atoms.calc = QMC(**keywords)
    return atoms


def relax(atoms: Atoms, steps: int) -> tuple[bool, float]:
    started = time.monotonic()
    optimizer = NoisyRelax(atoms, logfile="-")
    converged = optimizer.run(fmax=0.1, steps=steps)
    seconds = time.monotonic() - started
    print(
        f"{'converged' if converged else 'NOT converged'} in {optimizer.nsteps} steps and {seconds:.0f} s; "
        f"largest error of a coordinate {optimizer.positions_error.max():.4f} Å"
    )
    return converged, seconds


def hydrogen(seed: int, steps: int) -> bool:
    atoms = with_qmc(Atoms("H2", [[0, 0, 0], [0, 0, 0.85]]), seed=seed)
    converged, _ = relax(atoms, steps)
    print(f"H2: {atoms.get_distance(0, 1):.4f} Å (measured {H2_BOND})")
    return converged and abs(atoms.get_distance(0, 1) - H2_BOND) < 0.003


def water(seed: int, steps: int) -> bool:
    # Bonds of 1.00 and 0.93 Å, at 110°.
    atoms = with_qmc(Atoms("OH2", [[0, 0, 0], [1.0, 0, 0], [-0.318, 0.874, 0]]), seed=seed)
    converged, seconds = relax(atoms, steps)
    bonds, angle = atoms.get_distances(0, [1, 2]), atoms.get_angle(1, 0, 2)
    print(f"water: {bonds[0]:.4f} and {bonds[1]:.4f} Å, {angle:.2f}° (measured {WATER_BOND}, {WATER_ANGLE})")
    close = np.abs(bonds - WATER_BOND).max() < 0.008 and abs(angle - WATER_ANGLE) < 1.5
    return bool(converged and close and seconds < WATER_SECONDS)


def ase_optimizers(seed: int, steps: int) -> bool:
    holds = True
    for kind in (BFGS, FIRE):
        atoms = with_qmc(Atoms("H2", [[0, 0, 0], [0, 0, 0.85]]), seed=seed, target_force_error=0.05)
        optimizer = kind(atoms, logfile=None)
        converged = optimizer.run(fmax=0.4, steps=steps)
        print(
            f"{kind.__name__}: converged {converged} in {optimizer.nsteps} steps, "
            f"at {atoms.get_distance(0, 1):.4f} Å"
        )
        # With a stiffness of 36 eV/Å², fmax and three errors allow 0.016 Å.
        holds &= bool(converged) and abs(atoms.get_distance(0, 1) - H2_BOND) < 0.02
    return holds


def main() -> int:
    checks = {"h2": hydrogen, "ase": ase_optimizers, "water": water}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(checks), default=list(checks))
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    outcomes = [checks[case](arguments.seed, arguments.steps) for case in arguments.cases]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    raise SystemExit(main())
