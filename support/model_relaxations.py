"""Relax noisy models whose minima are known."""

from __future__ import annotations

import numpy as np
from ase import Atoms

from qmcforce.dynamics import NoisyRelax
from support.models import HYDROGEN, WATER, NoisyModel, Well


def aligned(positions: np.ndarray, onto: np.ndarray) -> np.ndarray:
    centred, centre = positions - positions.mean(axis=0), onto.mean(axis=0)
    left, _, right = np.linalg.svd(centred.T @ (onto - centre))
    return centred @ left @ right + centre


def relax_once(name: str, seed: int) -> tuple[NoisyRelax, bool, np.ndarray]:
    """The optimiser, whether it converged, and how far each coordinate is from the true minimum."""
    if name in ("H2", "water"):
        model = HYDROGEN if name == "H2" else WATER
        height = np.sqrt(0.958**2 - 0.7575**2)
        minimum = np.array(
            [[0, 0, 0], [0.7414, 0, 0]]
            if name == "H2"
            else [[0, 0, 0], [0.7575, height, 0], [-0.7575, height, 0]]
        )
        atoms = Atoms(f"H{len(minimum)}", minimum)
        atoms.calc = NoisyModel(model.exact, model.factor, target_force_error=0.1, blocks=200, seed=seed)
    else:
        well = Well(4, stiffest=20.0 if name == "soft well" else 72.0, noise=0.1)
        atoms = well.atoms(seed=seed, target_force_error=None if name == "well, fixed noise" else 0.1)
        minimum = well.centre
    atoms.positions += 0.06 * np.random.default_rng(1000 + seed).standard_normal(minimum.shape)
    optimizer = NoisyRelax(atoms)
    converged = optimizer.run(fmax=0.1)
    return (
        optimizer,
        converged,
        atoms.positions - (aligned(minimum, atoms.positions) if name in ("H2", "water") else minimum),
    )


def calibration(name: str, runs: int) -> tuple[float, float, float, float]:
    """The share that converged, the mean steps, the RMS miss in Å, and that over the RMS error bar."""
    outcomes = [relax_once(name, seed) for seed in range(runs)]
    miss = np.sqrt(np.mean([misses**2 for _, _, misses in outcomes]))
    claimed = np.sqrt(np.mean([optimizer.positions_error**2 for optimizer, _, _ in outcomes]))
    steps = np.mean([optimizer.nsteps for optimizer, _, _ in outcomes])
    return float(np.mean([done for _, done, _ in outcomes])), float(steps), float(miss), float(miss / claimed)
