"""How low the optimised wavefunction gets in triple-zeta bases, and H2's forces along its curve."""

import sys
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from support.cases import chain
from support.references import H2_SLOPES
from support.single_point import evaluate
from validation.common import run_checks

_HALF_ANGLE = np.radians(104.5 / 2)
WATER = Atoms(
    "OH2",
    0.958 * np.array([[0, 0, 0], *([s * np.sin(_HALF_ANGLE), np.cos(_HALF_ANGLE), 0] for s in (1, -1))]),
)


def below(atoms: Atoms, basis: str, bound: float, error: float, run: dict[str, Any]) -> bool:
    results = evaluate(atoms, basis=basis, compute_forces=False, target_energy_error=error * Hartree, **run)
    energy, variance = results["energy"] / Hartree, results["variance"] / Hartree**2
    print(
        f"{energy:.5f} ± {results['energy_error'] / Hartree:.5f} Ha, variance {variance:.4f}; bound {bound}"
    )
    return energy <= bound


def h2_slope(length: float, run: dict[str, Any]) -> bool:
    # The wavefunction is at its poorest for the longest bond, so that one needs the smallest error.
    target = 0.03 if length < 3 else 0.015
    results = evaluate(chain(2, length), basis="cc-pvtz", target_force_error=target, **run)
    slope, error = (results[name][0, 2] * Bohr / Hartree for name in ("forces", "forces_error"))
    print(f"dE/dR = {slope:.4f} ± {error:.4f}, exact {H2_SLOPES[length]:.4f} Ha/bohr")
    return abs(slope - H2_SLOPES[length]) < 0.003


CHECKS = {
    "h2": partial(below, chain(2, 1.4), "cc-pvtz", -1.1735, 1e-4),
    "h10": partial(below, chain(10, 1.8), "cc-pvtz", -5.650, 7e-4),
    "water": partial(below, WATER, "ccecp-cc-pvtz", -17.215, 1.5e-3),
} | {f"h2-slope-{length}": partial(h2_slope, length) for length in H2_SLOPES}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
