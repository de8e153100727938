"""Do the integrators sample the right distribution when the forces are very noisy?

Harmonic wells are checked against their exact mean potential energy, and an anharmonic well whose noise
depends on position against quadrature.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from ase import units
from ase.md.langevin import Langevin

from qmcforce.dynamics import PIOUD, FirstOrderLangevin, SecondOrderLangevin
from qmcforce.errors import QMCWarning
from tests.dynamics.models import LopsidedWell, Well, mean_and_error, record

TEMPERATURE = 300.0
BEADS = 8
ATOMS = 12
FRICTION = 0.05 / units.fs
TOLERANCE = 0.02


def sample(name: str, atoms, steps: int, seed: int) -> np.ndarray:
    """Positions (steps, beads, N, 3)."""
    common = {"temperature_K": TEMPERATURE, "rng": np.random.default_rng(seed)}
    if name == "langevin2":
        second = SecondOrderLangevin(atoms, 0.5 * units.fs, friction=FRICTION, **common)
        return record(second, steps, lambda: second.whole_step_positions)[:, None]
    if name == "langevin1":
        return record(FirstOrderLangevin(atoms, 0.02, **common), steps, atoms.get_positions)[:, None]
    if name == "pioud":
        ring = PIOUD(atoms, 0.25 * units.fs, beads=BEADS, friction=FRICTION, **common)
        return record(ring, steps // 2, lambda: ring.bead_positions)
    plain = Langevin(atoms, 0.5 * units.fs, friction=FRICTION, fixcm=False, **common)
    return record(plain, steps // 30, atoms.get_positions)[:, None]


def harmonic(names: list[str], steps: int) -> bool:
    holds = True
    print("mean potential energy / exact: all modes, and the mode as stiff as H2's")
    cases = {"exact covariance": (1.0, None), "32 blocks": (1.0, 32), "32 blocks, noise 3": (3.0, 32)}
    for seed, (label, (noise, blocks)) in enumerate(cases.items()):
        well = Well(ATOMS, noise=noise)
        for name in names:
            energies = well.mode_energies(
                sample(name, well.atoms(blocks=blocks, seed=seed), steps, 100 + seed)
            )
            exact = well.exact_mode_energies(TEMPERATURE, BEADS if name == "pioud" else 1)
            total, error = mean_and_error(energies.mean(axis=1).sum(axis=1) / exact.sum())
            stiff, stiff_error = mean_and_error(energies.mean(axis=1)[:, -1] / exact[-1])
            if name == "ase":
                good = total > 1.2
            else:
                good = abs(total - 1) < TOLERANCE and abs(stiff - 1) < TOLERANCE + 2 * stiff_error
            holds &= bool(good)
            figures = f"{total:.4f} ± {error:.4f}   {stiff:.3f} ± {stiff_error:.3f}"
            print(f"  {label:20} {name:13} {figures}   {'ok' if good else 'FAILS'}", flush=True)
    return holds


def anharmonic(names: list[str], steps: int) -> bool:
    holds = True
    well = LopsidedWell(ATOMS)
    print("anharmonic well: potential energy / quadrature, shift of the mean in σ, largest error of the CDF")
    for blocks in (None, 32):
        for name in (name for name in names if name != "ase"):
            x = sample(name, well.atoms(blocks=blocks, seed=7), steps, 107).reshape(
                -1, 3 * ATOMS * (BEADS if name == "pioud" else 1)
            )
            grid, weights = well.density(TEMPERATURE, BEADS if name == "pioud" else 1)
            energy, error = mean_and_error(well.potential(x).mean(axis=1) / (weights @ well.potential(grid)))
            width = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
            shift, shift_error = mean_and_error((x.mean(axis=1) - weights @ grid) / width)
            sampled = np.searchsorted(np.sort(x.ravel()), grid + (grid[1] - grid[0]) / 2) / x.size
            distance = np.abs(sampled - np.cumsum(weights)).max()
            good = abs(energy - 1) < TOLERANCE and distance < TOLERANCE
            holds &= bool(good)
            label = "32 blocks" if blocks else "exact covariance"
            figures = f"{energy:.4f} ± {error:.4f}   {shift:+.3f} ± {shift_error:.3f}   {distance:.4f}"
            print(f"  {label:20} {name:13} {figures}   {'ok' if good else 'FAILS'}", flush=True)
    return holds


def main() -> int:
    integrators = ["langevin2", "langevin1", "pioud", "ase"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=16_000, help="PIOUD takes half as many")
    parser.add_argument("--integrators", nargs="+", choices=integrators, default=integrators)
    parser.add_argument(
        "--wells", nargs="+", choices=["harmonic", "anharmonic"], default=["harmonic", "anharmonic"]
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", QMCWarning)  # the strongest noise overdamps, on purpose
    checks = {"harmonic": harmonic, "anharmonic": anharmonic}
    outcomes = [checks[well](arguments.integrators, arguments.steps) for well in arguments.wells]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    raise SystemExit(main())
