"""Crystals, slabs, wires and magnets, against PySCF, Quantum ESPRESSO's own figures, and experiment."""

import sys
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.units import GPa, Hartree

from qmcforce.calculators import QMC
from support import solids
from support.cell_oracles import hartree_fock_energy, hartree_fock_slope, pyscf_mean_field_energy
from support.cell_slopes import slope_from_forces, solved
from support.single_point import evaluate
from support.solids import rattled
from support.spline_misses import spline_misses
from validation.common import agree, on_lines, run_checks

TWIST = (0.25, 0.1, -0.3)
BARE = {"jastrow": False, "optimize": "none"}
# Experiment less the zero-point motion (Schimka et al., JCP 134, 024116, 2011), and the Raman line.
DIAMOND_LATTICE, DIAMOND_PHONON = 3.555, 1332.0


def mean_fields(run: dict[str, Any]) -> bool:
    cases = {
        "diamond": (solids.diamond(), TWIST, 200),
        "LiH": (solids.lithium_hydride(), TWIST, 200),
        "ice": (solids.ice(), (0, 0, 0), 400),
        "polarised carbon": (solids.polarised_carbon(), TWIST, 200),
    }
    misses = []
    for name, (atoms, twist, cutoff) in cases.items():
        for functional in ("lda", "pbe"):
            system, field, kpoint = solved(rattled(atoms.copy()), twist, mean_field=functional)
            theirs = pyscf_mean_field_energy(system, functional, kpoint, field, cutoff)
            misses.append(1e3 * (field.energy - theirs) / len(atoms))
            print(
                f"\n  {name}, {functional}: {field.energy:.6f} against {theirs:.6f}, {misses[-1]:+.3f} "
                "mHa/atom",
                end="",
                flush=True,
            )
    return np.abs(misses).max() < 1


def bare(
    atoms: Atoms, twist: tuple[float, ...], cutoff: float, settings: dict[str, Any], run: dict[str, Any]
) -> bool:
    """The slopes are those along a random move and a random strain."""
    atoms.calc = QMC(twist=twist, samples=2_000_000, **BARE, **settings, **run)
    energy = atoms.get_potential_energy(), atoms.calc.results["energy_error"]
    exact = hartree_fock_energy(*solved(atoms, twist, **settings), cutoff) * Hartree
    holds = agree("energy, eV", energy, (exact, 0), 4) and atoms.calc.results["forces_approximation"] == ""
    rng = np.random.default_rng(0)
    for name, sizes in (("move, eV/Å", [1, 0]), ("strain, eV", [0, 0.5])):
        direction = rng.normal(size=3 * len(atoms) + 6) * np.repeat(sizes, [3 * len(atoms), 6])
        direction[[-4, -3, -2]] *= atoms.pbc[2]
        expected = hartree_fock_slope(atoms, twist, direction, cutoff, **settings)
        holds &= agree(name, slope_from_forces(atoms, direction), (expected, 0), 4)
    return holds


def splines(run: dict[str, Any]) -> bool:
    holds = True
    for atoms in (solids.diamond(1), solids.lithium_hydride(cubic=True), solids.ice()):
        calculator = QMC(twist=TWIST, optimize="none", samples=64, **run | {"threads": 1})
        misses = spline_misses(rattled(atoms), calculator, 500)
        print(
            f"\n  {atoms.get_chemical_formula()}: {1e3 * misses['energy'] / Hartree:.4f} mHa per atom, "
            f"{misses['forces']:.4f} eV/Å, {misses['scatter']:.1e} in ln|Ψ|²",
            end="",
            flush=True,
        )
        holds &= misses["energy"] < 1e-4 * Hartree and misses["forces"] < 0.02
    return holds


def lattice_constant(run: dict[str, Any]) -> bool:
    """The pressure of 16 atoms at two sizes, with the root of the line through them."""
    sides, found = np.array([3.50, 3.555]), []
    calculator = QMC(twists=(2, 2, 2), samples=40_000, **run)
    for a in sides:
        atoms = solids.diamond(a=a).repeat(2)
        atoms.calc = calculator
        raw, results = -atoms.get_stress()[:3].mean(), calculator.results
        error = np.sqrt(results["forces_stress_covariance"][-6:-3, -6:-3].mean())
        added, doubt = results["finite_size_pressure"], results["finite_size_pressure_systematic"]
        found.append(np.array([raw, raw + added, error]) / GPa)
        print(
            f"\n  a = {a}: {raw / GPa:.2f} ± {error / GPa:.2f} GPa, and {added / GPa:.2f} ± "
            f"{doubt / GPa:.2f} for the size; {results['samples']} samples",
            end="",
            flush=True,
        )
    raw, corrected, errors = np.transpose(found)
    roots = [np.polyval(np.polyfit(own, sides, 1), 0) for own in (raw, corrected)]
    slope = np.polyfit(sides, corrected, 1)[0]
    print(
        f"\n  {roots[1]:.4f} ± {errors.mean() / -slope:.4f} Å, {roots[1] / DIAMOND_LATTICE - 1:+.2%}; "
        f"{roots[0]:.4f} uncorrected",
        end="",
    )
    return abs(roots[1] / DIAMOND_LATTICE - 1) < 0.01


def phonon(run: dict[str, Any]) -> bool:
    """The two sublattices are moved against each other along a cube's edge, where no cubic term acts."""
    atoms, shift = solids.diamond().repeat(2), 0.08
    pattern = np.outer((-1) ** np.arange(len(atoms)), [0.5, 0, 0])
    atoms.positions += shift * pattern
    results = evaluate(atoms, twists=(2, 2, 2), samples=120_000, **run)
    weights = -pattern.ravel() / (len(atoms) / 2 * shift)
    stiffness = weights @ results["forces"].ravel()
    error = np.sqrt(weights @ results["forces_covariance"] @ weights)
    frequency = (
        np.sqrt(2 * stiffness / atoms.get_masses()[0]) * units.s * units._hbar / units._e / units.invcm
    )
    print(
        f"{frequency:.0f} ± {frequency * error / stiffness / 2:.0f} cm⁻¹, "
        f"{frequency / DIAMOND_PHONON - 1:+.1%}; {results['samples']} samples",
        end="",
    )
    return abs(frequency / DIAMOND_PHONON - 1) < 0.05


def antiferromagnet(run: dict[str, Any]) -> bool:
    found = {}
    for name, staggered in (("from moments", True), ("restricted", False)):
        for optimize in ("jastrow", "all"):
            settings = {"twist": (0.25, 0, 0), "compute_forces": False, "target_energy_error": 0.01}
            results = evaluate(
                solids.hydrogen_chain(10, 1.9, staggered), optimize=optimize, **settings, **run
            )
            found[name, optimize] = results["energy"] / 10 / Hartree
            print(
                f"\n  {name}, optimize={optimize}: {found[name, optimize]:.5f} ± "
                f"{results['energy_error'] / 10 / Hartree:.5f} Ha per atom",
                end="",
                flush=True,
            )
    return all(found["from moments", own] < found["restricted", own] - 1e-3 for own in ("jastrow", "all"))


CHECKS = {
    "mean-fields": mean_fields,
    "bare-crystal": partial(bare, rattled(solids.diamond()), TWIST, 200, {"mean_field": "pbe"}),
    "bare-slab": partial(bare, rattled(solids.boron_nitride_sheet()), (0.25, 0.1, 0), 300, {}),
    "bare-magnet": partial(
        bare, rattled(solids.polarised_carbon()), TWIST, 200, {"twist_down": (0.1, 0.4, 0)}
    ),
    "splines": splines,
    "lattice-constant": lattice_constant,
    "phonon": phonon,
    "antiferromagnet": antiferromagnet,
}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, on_lines(CHECKS)))
