"""Are small cells of hydrogen right, from 1 to 16 atoms and r_s = 0.8 to 3, and against other programs?"""

import sys
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Hartree

from qmcforce.calculators import QMC
from support.small_cells import allowing_open_shells, bare_kinetic_energy, bcc_pair, random_cell, unbounded
from validation.common import run_checks

# In eV and Å. QMCPACK's test bccH_1x1x1_ae (NCSA licence): VMC, and DMC at a time step of 0.01.
QMCPACK_VMC, QMCPACK_DMC = (-49.9066, 0.0002), (-50.1057, 0.0021)
# jQMC's example 08 (BSD 3-Clause): VMC, and LRDMC at 0.3 bohr. Its optimisation was not converged.
JQMC_VMC, JQMC_LRDMC = (-64.3500, 0.0060), (-64.8045, 0.0106)
JQMC_CELL = [2.645886, 3.175063, 3.704240]
JQMC_POSITIONS = [
    [0.158753, 0.952519, 0.740848],
    [0.899601, 0.952519, 0.740848],
    [1.770548, 1.849919, 0.897389],
    [2.198282, 2.277663, 1.325155],
]
JQMC_LRDMC_FORCES = [
    [0.622, -2.324, -0.478],
    [0.746, -0.967, -0.396],
    [-1.162, 1.512, 0.596],
    [0.026, 1.964, 0.473],
]
JQMC_FORCE_ERROR = 0.06


def _energy(atoms: Atoms, **settings: Any) -> tuple[float, float]:
    atoms.calc = QMC(**settings)
    return atoms.get_potential_energy(), atoms.calc.results["energy_error"]


def _sigmas(ours: tuple[float, float], theirs: tuple[float, float]) -> float:
    return float((ours[0] - theirs[0]) / np.hypot(ours[1], theirs[1]))


def sweep(n_atoms: int, run: dict[str, Any]) -> bool:
    """With no warning: the right kinetic energy, no loss against the bare determinant or the best step."""
    holds = True
    for index, r_s in enumerate((0.8, 1.2, 1.8, 3.0)):
        atoms, twist = random_cell(n_atoms, r_s, seed=10 * n_atoms + index)
        with allowing_open_shells():
            kinetic, error, exact = bare_kinetic_energy(atoms, twist, samples=8000)
            bare = atoms.get_potential_energy(), atoms.calc.results["energy_error"]
            optimised = _energy(atoms, twist=twist, samples=4096, **run)
        miss, gain = (kinetic - exact) / (error + 1e-7), -_sigmas(optimised, bare)
        variance, best = atoms.calc.results["variance"], atoms.calc._history["optimisation"][:, 2].min()
        print(
            f"\n  r_s = {r_s}: {optimised[0] / n_atoms / Hartree:.4f} Ha/atom, {gain:.1f}σ below the bare "
            f"determinant; kinetic energy off by {miss:.1f}σ; variance {variance / best:.1f} times the least "
            f"seen; {atoms.calc.diagnostics['optimisation_rejected_steps']} steps taken back",
            end="",
            flush=True,
        )
        holds &= (
            abs(miss) < 4
            and gain > -4
            and variance < 4 * best + 1e-3 * Hartree**2
            and not unbounded(atoms.calc)
        )
    print()
    return holds


def qmcpack(run: dict[str, Any]) -> bool:
    """Two electrons have no node, so both programs' DMC is exact but for the time step."""
    settings = {"compute_forces": False, "target_energy_error": 0.003} | run
    vmc, dmc = _energy(bcc_pair(2.0), **settings), _energy(bcc_pair(2.0), method="dmc", **settings)
    print(f"VMC {vmc[0]:.4f} ± {vmc[1]:.4f}, DMC {dmc[0]:.4f} ± {dmc[1]:.4f} eV", flush=True)
    return abs(_sigmas(dmc, QMCPACK_DMC)) < 4 and _sigmas(vmc, QMCPACK_DMC) > -4 and vmc[0] < QMCPACK_VMC[0]


def jqmc(run: dict[str, Any]) -> bool:
    """The phase depends on the basis. Theirs is nearly complete, so our default one is too small."""
    atoms = Atoms("H4", JQMC_POSITIONS, cell=JQMC_CELL, pbc=True)
    settings = {"twist": (0.25, 0.25, 0.25), "basis": "cc-pvtz", "target_energy_error": 0.015} | run
    vmc, lrdmc = (
        _energy(atoms, **settings),
        _energy(atoms, method="lrdmc", lattice_spacing_bohr=0.3, **settings),
    )
    misses = (atoms.get_forces() - JQMC_LRDMC_FORCES) / np.hypot(
        JQMC_FORCE_ERROR, atoms.calc.results["forces_error"]
    )
    print(
        f"VMC {vmc[0]:.3f} ± {vmc[1]:.3f}, LRDMC {lrdmc[0]:.3f} ± {lrdmc[1]:.3f} eV; LRDMC forces differ by "
        f"{np.sqrt(np.mean(misses**2)):.1f}σ RMS, {np.abs(misses).max():.1f}σ at most",
        flush=True,
    )
    return vmc[0] < JQMC_VMC[0] and abs(_sigmas(lrdmc, JQMC_LRDMC)) < 4 and np.abs(misses).max() < 4


CHECKS = {f"h{count}": partial(sweep, count) for count in (1, 2, 3, 4, 5, 6, 8, 11, 16)}
CHECKS |= {"qmcpack": qmcpack, "jqmc": jqmc}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
