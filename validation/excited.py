"""Excited states against published values, their forces against their energies, and their error bars."""

import sys
import time
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr, Hartree

from qmcforce.calculators import QMC
from qmcforce.dynamics import NoisyRelax
from qmcforce.observables import observe
from support import solids
from support.single_point import evaluate
from validation.common import agree, on_lines, run_checks

# Wolniewicz and Dressler, JCP 88, 3861 (1988), in hartree at 1.4 bohr; and Drake's for helium.
H2_B_STATE, H2_EXCITATION, H2_B_LENGTH, HELIUM_2S = -0.705773, 12.75, 1.285, -2.145974
# Loos et al., JCTC 14, 4360 (2018), with their geometry.
FORMALDEHYDE_EXCITATION = 3.98


def formaldehyde() -> Atoms:
    return Atoms(
        "COH2", [[0, 0, -0.602985], [0, 0, 0.605394], [0, 0.934673, -1.182175], [0, -0.934673, -1.182175]]
    )


def diatomic(symbols: str, length: float) -> Atoms:
    return Atoms(symbols, [[0, 0, 0], length * np.array([0.48, 0.6, 0.64])])


def described(atoms: Atoms) -> bool:
    """Whether the state is apart from those below, and a singlet."""
    results, spin = atoms.calc.results, observe(atoms.calc, "spin_squared", samples=16384)
    print(
        f"\n  excitation {results['excitation_energy']:.3f} ± {results['excitation_energy_error']:.3f} eV, "
        f"energy {results['energy'] / Hartree:.5f} ± {results['energy_error'] / Hartree:.5f} Ha, overlap "
        f"{results['overlaps'][0]:.4f} ± {results['overlaps_error'][0]:.4f}, dipole "
        f"{np.linalg.norm(results['transition_dipoles'][0]):.3f} ± "
        f"{results['transition_dipoles_error'].max():.3f} e Å, S² {spin['spin_squared']:.4f} ± "
        f"{spin['spin_squared_error']:.4f}, doubts {results['state_approximation']!r}",
        end="",
        flush=True,
    )
    return (
        abs(results["overlaps"][0]) < 0.02
        and abs(spin["spin_squared"]) < 0.02 + 4 * spin["spin_squared_error"]
    )


def h2_vertical(run: dict[str, Any]) -> bool:
    results = evaluate(atoms := diatomic("H2", 1.4 * Bohr), state=1, target_energy_error=0.003, **run)
    return described(atoms) and abs(results["excitation_energy"] - H2_EXCITATION) < 0.05


def h2_projected(run: dict[str, Any]) -> bool:
    holds = True
    for method in ("lrdmc", "dmc"):
        results = evaluate(
            diatomic("H2", 1.4 * Bohr), state=1, method=method, target_energy_error=0.006, **run
        )
        holds &= agree(
            f"{method}, eV",
            (results["excitation_energy"], results["excitation_energy_error"]),
            (H2_EXCITATION, 0.005),
            4,
        )
    return holds


def h2_relaxed(run: dict[str, Any]) -> bool:
    atoms = diatomic("H2", 1.4 * Bohr)
    atoms.calc = QMC(state=1, target_force_error=0.04, **run)
    converged = (search := NoisyRelax(atoms, logfile=None)).run(fmax=0.05, steps=60)
    error = np.linalg.norm(search.positions_error.sum(axis=0))
    print(f"{atoms.get_distance(0, 1):.4f} ± {error:.4f} Å in {search.nsteps} steps", end="")
    atoms.get_potential_energy()
    return described(atoms) and converged and abs(atoms.get_distance(0, 1) - H2_B_LENGTH) < 0.02


def helium(run: dict[str, Any]) -> bool:
    results = evaluate(atoms := Atoms("He"), state=1, target_energy_error=0.003, **run)
    return described(atoms) and abs(results["energy"] / Hartree - HELIUM_2S) < 2e-3


def formaldehyde_vertical(run: dict[str, Any]) -> bool:
    results = evaluate(
        atoms := formaldehyde(), state=1, compute_forces=False, target_energy_error=0.025, **run
    )
    return described(atoms) and abs(results["excitation_energy"] - FORMALDEHYDE_EXCITATION) < 0.15


def formaldehyde_relaxed(run: dict[str, Any]) -> bool:
    """The flat molecule is a saddle point, so it starts a little bent."""
    atoms = formaldehyde()
    atoms.positions[0, 0] += 0.05
    atoms.calc = QMC(state=1, target_force_error=0.3, **run)
    converged = (search := NoisyRelax(atoms, logfile=None)).run(fmax=0.3, steps=40)
    bond, *arms = atoms.positions[1:] - atoms.positions[0]
    normal = np.cross(*arms)
    bend = np.degrees(np.arcsin(abs(bond @ normal) / np.linalg.norm(bond) / np.linalg.norm(normal)))
    error = np.linalg.norm((search.positions_error[:2] * bond).ravel()) / np.linalg.norm(bond)
    print(
        f"C-O {np.linalg.norm(bond):.3f} ± {error:.3f} Å, {bend:.0f}° out of the plane, {search.nsteps} "
        f"steps, converged: {converged}",
        end="",
    )
    return abs(np.linalg.norm(bond) - 1.32) < 0.02 and bend > 15


def formaldehyde_bent(run: dict[str, Any]) -> bool:
    """The well is too shallow for a quick search, so the energy is shown to fall, and then to rise."""
    atoms, slopes = formaldehyde(), []
    atoms.calc = QMC(state=1, target_force_error=0.12, **run)
    for degrees in (20, 50):
        sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
        arms = np.array([[0.56 * sine, side * 0.935, -0.56 * cosine] for side in (1, -1)])
        atoms.positions = [[0, 0, 0], [0, 0, 1.315], *arms]
        turn = np.append(np.zeros(6), [0.56 * cosine, 0, 0.56 * sine] * 2)
        slope = -turn @ atoms.get_forces().ravel()
        slopes.append(slope / (error := np.sqrt(turn @ atoms.calc.results["forces_covariance"] @ turn)))
        print(f"\n  {degrees}° out of the plane: {slope:.3f} ± {error:.3f} eV per radian", end="", flush=True)
    return slopes[0] < -2 and slopes[1] > 2


def work(first: Atoms, last: Atoms, settings: dict[str, Any], end_error: float, run: dict[str, Any]) -> bool:
    """By Gauss's rule along the straight line, with the states following from one point to the next."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    atoms, line, total, variance, ends = first.copy(), last.positions - first.positions, 0.0, 0.0, []
    atoms.calc = QMC(state=1, **settings, **run)
    for node, weight in zip([-1, *nodes, 1], [0, *weights, 0], strict=True):
        atoms.calc.set(target_energy_error=None if weight else end_error)
        atoms.positions = first.positions + (node + 1) / 2 * line
        total -= weight / 2 * np.vdot(atoms.get_forces(), line)
        variance += (weight / 2) ** 2 * line.ravel() @ atoms.calc.results["forces_covariance"] @ line.ravel()
        ends += [] if weight else [(atoms.get_potential_energy(), atoms.calc.results["energy_error"])]
    change = ends[1][0] - ends[0][0], np.hypot(ends[0][1], ends[1][1])
    share = np.hypot(change[1], variance**0.5) / abs(change[0])
    return (
        agree(f"work and energy, eV (σ is {share:.1%})", (total, variance**0.5), change, 2) and share < 0.03
    )


def twisted_formaldehyde(length: float) -> Atoms:
    """It has no symmetry, so both states have the same."""
    atoms = formaldehyde()
    atoms.positions[1, 2] = atoms.positions[0, 2] + length
    atoms.positions[2:] += [[0.45, 0.02, 0.08], [0.1, 0.06, -0.03]]
    return atoms


def seeds(atoms: Atoms, settings: dict[str, Any], run: dict[str, Any]) -> bool:
    """The scatter over 20 seeds, in units of the error bars."""
    every = [
        dict(evaluate(atoms.copy(), state=1, **settings, **run | {"seed": run["seed"] + n}))
        for n in range(20)
    ]
    ratios = {}
    for name in ("energy", "excitation_energy", "forces", "overlaps", "transition_dipoles"):
        values, errors = (np.array([own[name + ending] for own in every]) for ending in ("", "_error"))
        if name in ("overlaps", "transition_dipoles"):
            dipoles = np.array([own["transition_dipoles"][0] for own in every])
            values = (values.T * np.sign(dipoles @ dipoles[0])).T
        ratios[name] = np.sqrt(np.mean(values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0)))
    largest = max(abs(own["overlaps"][0]) for own in every)
    print(
        ", ".join(f"{name} {own:.2f}" for name, own in ratios.items()),
        f"; largest overlap {largest:.3f}",
        end="",
    )
    return all(0.6 < own < 1.45 for own in ratios.values())


def cost(run: dict[str, Any]) -> bool:
    """From scratch, to the same error in the forces."""
    ratios = []
    for atoms, error, basis in (
        (molecule("H2O"), 0.1, "ccecp-aug-cc-pvdz"),
        (formaldehyde(), 0.2, "ccecp-aug-cc-pvdz"),
    ):
        seconds = []
        for settings in ({"state": 1}, {"basis": basis}, {}):
            evaluate(atoms, optimize="none", samples=64, **settings, **run)  # loads the kernels
            started = time.process_time()
            evaluate(atoms, target_force_error=error, **settings, **run)
            seconds.append(time.process_time() - started)
        ratios.append(seconds[0] / seconds[1])
        print(
            f"\n  {atoms.symbols}: two states {seconds[0]:.0f} s; one {seconds[1]:.0f} s, or "
            f"{seconds[2]:.0f} s without diffuse functions",
            end="",
            flush=True,
        )
    return max(ratios) < 4


def gaps(run: dict[str, Any]) -> bool:
    """The electron and its hole attract each other, so the optical gap lies below the fundamental one."""
    settings = {"promotion": (0, 0), "measure_gap": True, "target_gap_error": 0.1, "compute_forces": False}
    results = evaluate(solids.lithium_hydride(cubic=True), **settings, **run)
    fundamental = results["fundamental_gap"] + results["finite_size_gap"]
    print(
        f"LiH, 8 atoms: optical {results['optical_gap']:.2f} ± {results['optical_gap_error']:.2f} eV (LDA "
        f"{results['mean_field_optical_gap']:.2f}), fundamental {results['fundamental_gap']:.2f} ± "
        f"{results['fundamental_gap_error']:.2f}, or {fundamental:.2f} with its correction",
        end="",
    )
    return results["mean_field_optical_gap"] < results["optical_gap"] < fundamental


CHECKS = {
    "h2-vertical": h2_vertical,
    "h2-projected": h2_projected,
    "h2-relaxed": h2_relaxed,
    "helium": helium,
    "formaldehyde-vertical": formaldehyde_vertical,
    "formaldehyde-relaxed": formaldehyde_relaxed,
    "formaldehyde-bent": formaldehyde_bent,
    "work-lih": partial(
        work, diatomic("LiH", 1.2), diatomic("LiH", 2.0), {"target_force_error": 0.03}, 0.005
    ),
    "work-formaldehyde": partial(
        work, twisted_formaldehyde(1.08), twisted_formaldehyde(1.32), {"target_force_error": 0.2}, 0.04
    ),
    "seeds-lih": partial(seeds, diatomic("LiH", 1.6), {"target_force_error": 0.03}),
    "seeds-water": partial(seeds, molecule("H2O"), {"target_force_error": 0.25}),
    "cost": cost,
    "gaps": gaps,
}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, on_lines(CHECKS)))
