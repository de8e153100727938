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
from qmcforce.dynamics._kick import NoisyKick
from qmcforce.errors import QMCWarning
from support.models import LopsidedWell, Well, mean_and_error, record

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
                good = abs(total - 1) < TOLERANCE and abs(stiff - 1) < 4 * stiff_error
            holds &= bool(good)
            figures = f"{total:.4f} ± {error:.4f}   {stiff:.3f} ± {stiff_error:.3f}"
            print(f"  {label:20} {name:13} {figures}   {'ok' if good else 'FAILS'}", flush=True)
    return holds


def moments(names: list[str], steps: int) -> bool:
    """Mode by mode, which sampling resolves only to 3%: the covariance of (x, p) is propagated instead."""
    well, timestep, size = Well(ATOMS, noise=3.0), 0.5 * units.fs, 3 * ATOMS
    factor = (
        well.modes.T
        @ (well.factor / well.root_mass[:, None])
        * timestep
        / np.sqrt(4 * units.kB * TEMPERATURE)
    )
    one, zero, added = np.eye(size), np.zeros((size, size)), np.tanh(FRICTION * timestep / 2)
    drift = np.block([[one, timestep / 2 * one], [zero, one]])
    rng, kick, covariance, ratios = np.random.default_rng(5), NoisyKick(), np.zeros_like(drift), []
    for _ in range(steps // 5):
        draws = factor @ rng.standard_normal((factor.shape[1], 31))
        gain = 2 * np.linalg.inv((1 + added) * one + kick._debiased((draws @ draws.T / 31)[None])[0])
        step = (
            drift @ np.block([[one, zero], [-timestep / 2 * gain * well.frequencies**2, gain - one]]) @ drift
        )
        entry = drift[:, size:] @ gain
        covariance = step @ covariance @ step.T + entry @ (factor @ factor.T + added * one) @ entry.T
        ratios.append(well.frequencies**2 * np.diag(covariance)[:size])
    mean, error = mean_and_error(np.array(ratios[len(ratios) // 6 :]))
    print(
        f"langevin2, 32 blocks, noise 3, by moments: modes from {mean.min():.3f} to {mean.max():.3f}, "
        f"the stiffest {mean[-1]:.3f} ± {error[-1]:.3f}"
    )
    return bool(np.abs(mean - 1).max() < TOLERANCE)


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
    wells = ["harmonic", "moments", "anharmonic"]
    parser.add_argument("--wells", nargs="+", choices=wells, default=wells)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", QMCWarning)  # the strongest noise overdamps, on purpose
    checks = {"harmonic": harmonic, "moments": moments, "anharmonic": anharmonic}
    outcomes = [checks[well](arguments.integrators, arguments.steps) for well in arguments.wells]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    raise SystemExit(main())
