"""Forces with frozen orbitals, where the orbitals' response must make them the slope of the energy."""

import sys
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr, Hartree
from pyscf import scf

from qmcforce import meanfield
from qmcforce.settings import Settings
from qmcforce.system import System
from validation.common import evaluate, largest_miss, run_checks, scatter_over_error
from validation.path import path_test

_STEP = 0.005  # bohr
_RUNS = 20


def determinant_forces(atoms: Atoms, functional: str) -> tuple[np.ndarray, np.ndarray]:
    """Minus the slope of a bare determinant's energy, in eV/Å: as its orbitals follow, and as they do not."""
    settings = Settings.create()
    field = meanfield.solve(System.from_atoms(atoms, settings), functional)
    forces = np.zeros((2, *atoms.positions.shape))
    for index in np.ndindex(atoms.positions.shape):
        for sign in (1, -1):
            moved = atoms.copy()
            moved.positions[index] += sign * _STEP * Bohr
            system = System.from_atoms(moved, settings)
            followed = meanfield.solve(system, functional, previous=field)
            energies = [_energy(system, own.orbitals) for own in (followed, field)]
            forces[:, *index] -= sign * np.array(energies) / (2 * _STEP)
    return forces[0] * Hartree / Bohr, forces[1] * Hartree / Bohr


def _energy(system: System, orbitals: np.ndarray) -> float:
    method = scf.uhf.UHF(system.mol)
    occupied = [orbitals[:, :n] for n in (system.n_up, system.n_down)]
    return method.energy_tot(
        np.array([c @ np.linalg.solve(c.T @ method.get_ovlp() @ c, c.T) for c in occupied])
    )


def _carbon_monoxide(length: float) -> Atoms:
    return Atoms("CO", [[0, 0, 0], [0, 0, length]])


def bare(run: dict[str, Any]) -> bool:
    """CO's LDA determinant at 2.2 bohr, within 3σ of the exact slope and with σ under 0.001 Ha/bohr."""
    atoms = _carbon_monoxide(2.2 * Bohr)
    results = evaluate(atoms, jastrow=False, optimize="none", samples=3_000_000, **run)
    exact, frozen = (forces[0, 2] * Bohr / Hartree for forces in determinant_forces(atoms, "lda"))
    slope, error = (results[name][0, 2] * Bohr / Hartree for name in ("forces", "forces_error"))
    print(f"dE/dR = {slope:.4f} ± {error:.4f} Ha/bohr; exact {exact:.4f}, at fixed coefficients {frozen:.4f}")
    return largest_miss(slope, error, exact) < 3 and error < 0.001


def path(run: dict[str, Any]) -> bool:
    """CO's bond grows from 1.15 to 1.45 Å, and only the Jastrow factor is optimised."""
    direction = np.array([0, 0, 0, 0, 0, -0.3])
    return path_test(
        lambda t: (_carbon_monoxide(1.15 + 0.3 * t), direction),
        0.04,
        optimize="jastrow",
        target_force_error=0.2,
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
