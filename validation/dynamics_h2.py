"""With QMC forces, does each integrator give H2 the bond lengths that its exact curve implies?"""

from __future__ import annotations

import argparse
import time

import numpy as np
from ase import Atoms, units
from scipy.interpolate import KroghInterpolator
from scipy.special import ive

from qmcforce.dynamics import PIOUD, FirstOrderLangevin, SecondOrderLangevin
from support.models import mean_and_error, record

# PySCF CCSD/cc-pV5Z, in bohr and hartree: exact for two electrons, but for about 0.25 mHa of basis error.
BONDS = np.array([1.0, 1.2, 1.4, 2.0, 3.0])
ENERGIES = np.array([-1.124234, -1.164661, -1.174223, -1.137886, -1.057025])
SLOPES = np.array([-0.32267, -0.10727, -0.00049, 0.08883, 0.06226])
# What a VMC curve may differ by, beyond the statistical error: in the mean (Å), and relatively in the width.
MEAN_ALLOWANCE, WIDTH_ALLOWANCE = 0.003, 0.02


def curve(bond: np.ndarray) -> np.ndarray:
    """eV at a bond in Å. Without the nuclear repulsion, and against ln r, the curve is nearly a line."""
    values = np.column_stack([ENERGIES - 1 / BONDS, BONDS * SLOPES + 1 / BONDS]).ravel()
    electronic = KroghInterpolator(np.repeat(np.log(BONDS), 2), values)
    return (electronic(np.log(bond / units.Bohr)) + units.Bohr / bond - ENERGIES.min()) * units.Hartree


def exact_moments(temperature_K: float, beads: int) -> tuple[float, float]:
    """Mean and width of one bead's bond, by the transfer matrix of each angular momentum."""
    r = np.linspace(0.42, 1.4, 200)
    kT = units.kB * temperature_K * beads
    weights = r**2 * np.exp(-curve(r) / kT)
    if beads > 1:
        hbar = units._hbar * units.J * units.s
        spring = Atoms("H").get_masses()[0] / 2 * kT / hbar**2
        radial = np.sqrt(np.outer(weights, weights)) * np.exp(-spring * np.subtract.outer(r, r) ** 2 / 2)
        z = spring * np.outer(r, r)
        transfers = (radial * ive(l + 0.5, z) / np.sqrt(z) for l in range(30))
        weights = sum(
            (2 * l + 1) * np.diag(np.linalg.matrix_power(t, beads)) for l, t in enumerate(transfers)
        )
    mean = np.average(r, weights=weights)
    return float(mean), float(np.sqrt(np.average((r - mean) ** 2, weights=weights)))


def sample_bonds(name: str, arguments: argparse.Namespace) -> np.ndarray:
    from qmcforce.calculators import QMC

    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.75]])
    atoms.calc = QMC(target_force_error=arguments.force_error, seed=arguments.seed)
    atoms.get_forces()
    common = {
        "temperature_K": arguments.temperature,
        "rng": np.random.default_rng([arguments.seed, 1]),
        "fixcm": True,
    }
    # Near the stretch's own frequency, which gives the most independent bonds per step.
    friction = 0.6 / units.fs
    if name == "langevin1":
        positions = record(FirstOrderLangevin(atoms, 0.03, **common), arguments.steps, atoms.get_positions)[
            :, None
        ]
    elif name == "langevin2":
        second = SecondOrderLangevin(atoms, 0.5 * units.fs, friction=friction, **common)
        positions = record(second, arguments.steps, lambda: second.whole_step_positions)[:, None]
    else:
        ring = PIOUD(atoms, 0.35 * units.fs, beads=arguments.beads, friction=friction, **common)
        positions = record(ring, arguments.steps // 2, lambda: ring.bead_positions)
    return np.linalg.norm(positions[:, :, 0] - positions[:, :, 1], axis=-1)


def main() -> int:
    integrators = ["langevin2", "langevin1", "pioud"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--integrators", nargs="+", choices=integrators, default=integrators)
    parser.add_argument("--steps", type=int, default=2000, help="PIOUD takes half as many")
    parser.add_argument("--beads", type=int, default=4)
    parser.add_argument("--temperature", type=float, default=1000.0)
    parser.add_argument("--force-error", type=float, default=0.5)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    holds = True
    for name in arguments.integrators:
        started = time.process_time()
        bonds = sample_bonds(name, arguments)
        exact_mean, exact_width = exact_moments(arguments.temperature, bonds.shape[1])
        mean, mean_error = mean_and_error(bonds.mean(axis=1))
        variance, variance_error = mean_and_error(((bonds - mean) ** 2).mean(axis=1))
        width, width_error = np.sqrt(variance), variance_error / (2 * np.sqrt(variance))
        precise = mean_error < 0.1 * exact_width and width_error < 0.06 * exact_width
        agrees = (
            abs(mean - exact_mean) < 3 * mean_error + MEAN_ALLOWANCE
            and abs(width - exact_width) < 3 * width_error + WIDTH_ALLOWANCE * exact_width
        )
        holds &= bool(precise and agrees)
        print(
            f"{name:10} mean {mean:.4f} ± {mean_error:.4f} Å (exact {exact_mean:.4f}), "
            f"width {width:.4f} ± {width_error:.4f} Å (exact {exact_width:.4f}), "
            f"{time.process_time() - started:.0f} CPU s: "
            + ("FAILS" if not agrees else "ok" if precise else "too short to tell"),
            flush=True,
        )
    return 0 if holds else 1


if __name__ == "__main__":
    raise SystemExit(main())
