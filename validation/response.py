"""Forces with frozen orbitals, where the orbitals' response must make them the slope of the energy."""

import sys
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr, Hartree

from support.single_point import evaluate
from support.slopes import determinant_slopes, sampled_slope
from validation.common import largest_miss, run_checks, scatter_over_error
from validation.path import path_test

_RUNS = 20
_STRETCH = np.array([[0, 0, 0], [0, 0, 1.0]])


def _carbon_monoxide(length: float) -> Atoms:
    return Atoms("CO", [[0, 0, 0], [0, 0, length]])


def bare(run: dict[str, Any]) -> bool:
    """CO's LDA determinant at 2.2 bohr, within 3σ of the exact slope and with σ under 0.001 Ha/bohr."""
    atoms = _carbon_monoxide(2.2 * Bohr)
    results = evaluate(atoms, jastrow=False, optimize="none", samples=12_000_000, **run)
    exact, frozen = determinant_slopes(atoms, "lda", _STRETCH) * Bohr / Hartree
    slope, error = sampled_slope(results, _STRETCH) * Bohr / Hartree
    print(f"dE/dR = {slope:.4f} ± {error:.4f} Ha/bohr; exact {exact:.4f}, at fixed coefficients {frozen:.4f}")
    return largest_miss(slope, error, exact) < 3 and error < 0.001


def path(run: dict[str, Any]) -> bool:
    """CO's bond grows from 1.1 to 1.6 Å, and only the Jastrow factor is optimised."""
    return path_test(
        lambda t: (_carbon_monoxide(1.1 + 0.5 * t), -0.5 * _STRETCH.ravel()),
        0.035,
        optimize="jastrow",
        target_force_error=0.15,
        **run,
    )


def seeds(run: dict[str, Any]) -> bool:
    """Water's forces scatter as their error bars say, the Jastrow factor's optimisation included."""
    settings = {"optimize": "jastrow", "target_force_error": 0.2, "threads": run["threads"]}
    results = [evaluate(molecule("H2O"), seed=run["seed"] + k, **settings) for k in range(_RUNS)]
    forces, energy = (scatter_over_error(results, name) for name in ("forces", "energy"))
    labels = {result["forces_approximation"] for result in results}
    print(f"scatter over reported error: forces {forces:.2f}, energy {energy:.2f}; approximations: {labels}")
    return abs(forces - 1) < 0.25 and labels == {""}


if __name__ == "__main__":
    sys.exit(run_checks(__doc__, {"co-bare": bare, "co-path": path, "water-seeds": seeds}))
