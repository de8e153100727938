"""Observables and correlated sampling against exact values within 4σ, and their errors against scatter."""

import sys
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from qmcforce.observables import compare, observe
from support import exact_observables as exact
from support.exact_observables import BARE, CCECP, H3, WATER, deviations, evaluated
from support.references import triclinic_h4, triclinic_h4_values
from validation.common import run_checks, scatter_over_error

# At its equilibrium length the exact kinetic energy of H2 is minus its energy, by the virial theorem.
H2, H2_ENERGY = Atoms("H2", [[0, 0, 0], [0, 0, 1.4011 * Bohr]]), -1.174476 * Hartree


def agree(results: dict[str, Any], expected: dict[str, Any], where: Any = ...) -> bool:
    """The largest of more than 50 values may miss by 5σ."""
    holds = True
    for name, value in expected.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            misses = np.abs(np.asarray(deviations(results, name, value))[where])
        error = np.asarray(results[f"{name}_error"])[where].max()
        values = f"{results[name]:.5f} against {value:.5f}" if misses.size == 1 else f"{misses.size} values"
        print(f"\n  {name}: {values}, error {error:.2g}, largest miss {misses.max():.1f}σ", end="")
        holds &= bool(misses.max() < (5 if misses.size > 50 else 4))
    print()
    return holds


def radical(run: dict[str, Any]) -> bool:
    """A stretched OH, whose unrestricted determinant is spin-contaminated."""
    atoms = Atoms("OH", [[0, 0, 0], [0.6, 0.8, 1.1]])
    field = exact.unrestricted(atoms, **CCECP)
    results = observe(exact.holding_unrestricted(atoms, field, **run), samples=300_000, grid_spacing=0.4)
    densities = exact.voxel_densities(field, results)
    visited = densities["charge_density"] * 0.4**3 * results["samples"] > 200
    scalars = exact.molecular_properties(field) | {"spin_squared": field.spin_square()[0]}
    return agree(results, scalars) & agree(results, densities, visited)


def free_electrons(run: dict[str, Any]) -> bool:
    calculator, filled = exact.free_electrons(**run)
    results = observe(calculator, ["structure_factor", "pair_correlation"], samples=30_000, bin_width=0.3)
    return agree(results, exact.free_electron_values(filled, results))


def extrapolation(run: dict[str, Any]) -> bool:
    calculator, holds = evaluated(H2, compute_forces=False, target_energy_error=0.005, **run), True
    for projection in ({"method": "lrdmc", "lattice_spacing_bohr": 0.15}, {"method": "dmc"}):
        results = observe(calculator, "energy", samples=300_000, **projection)
        print(projection["method"], end="")
        holds &= agree(results, {"energy": H2_ENERGY, "kinetic_energy": -H2_ENERGY})
    return holds


def poor_trial_function(run: dict[str, Any]) -> bool:
    """The error of second order shows here, but extrapolation must remove most of the variational one."""
    results = observe(
        evaluated(H2, **BARE | {"jastrow": True}, **run), "energy", method="dmc", samples=300_000
    )
    misses = [
        own["kinetic_energy"] + H2_ENERGY for own in (results["variational"], results["mixed"], results)
    ]
    error = results["kinetic_energy_error"]
    print(
        f"variational, mixed and extrapolated kinetic energy miss by {np.round(misses, 2)} ± {error:.2f} eV"
    )
    return abs(misses[2]) < abs(misses[0]) / 2


def moved_water(run: dict[str, Any]) -> bool:
    moved = WATER.copy()
    moved.positions[1] += [0.0, 0.016, -0.012]
    first, second = (exact.unrestricted(atoms, **CCECP, spin=0) for atoms in (WATER, moved))
    calculators = [evaluated(atoms, mean_field="hf", **CCECP, **BARE, **run) for atoms in (WATER, moved)]
    results = compare(*calculators, samples=100_000)
    plain = observe(calculators[0], "energy", samples=100_000)["energy_error"]
    print(f"two independent runs would have an error of {np.sqrt(2) * plain:.2g} eV", end="")
    difference = (second.e_tot - first.e_tot) * Hartree
    return agree(
        results, {"energy_difference": difference, "overlap": exact.determinant_overlap(first, second)}
    )


def strained_cell(run: dict[str, Any]) -> bool:
    """A central difference in a strain and a move together, against the Hartree-Fock stress and force."""
    twist, strain, move, calculators = (0.25, 0.1, -0.3), 0.005, -0.005, []
    for sign in (-1, 1):
        atoms = triclinic_h4()
        atoms.set_cell(atoms.cell * np.array([1, 1 + sign * strain, 1]), scale_atoms=True)
        atoms.positions[3, 2] -= sign * move
        calculators.append(evaluated(atoms, basis="6-31g", mean_field="hf", twist=twist, **BARE, **run))
    known = triclinic_h4_values(twist)
    slope = strain * known["stress"][1] * triclinic_h4().get_volume() + move * known["forces"][3, 2]
    return agree(compare(*calculators, samples=30_000), {"energy_difference": 2 * slope})


def error_bars(run: dict[str, Any]) -> bool:
    """With 40 seeds, the ratio for a single number is itself uncertain by 11%."""
    moved = H3.copy()
    moved.positions[0, 0] += 0.05
    first, second = (
        exact.holding_unrestricted(a, exact.unrestricted(a, **CCECP), **run) for a in (H3, moved)
    )
    seeds, names = 1000 * run["seed"] + np.arange(40), ["spin_squared", "dipole", "structure_factor"]
    series = {
        "vmc": ([observe(first, names, samples=4000, seed=seed) for seed in seeds], names),
        "dmc": (
            [
                observe(first, "dipole", method="dmc", dmc_timestep_au=0.05, samples=20_000, seed=s)
                for s in seeds
            ],
            ["dipole"],
        ),
        "compare": (
            [compare(first, second, samples=4000, seed=s) for s in seeds],
            ["energy_difference", "overlap"],
        ),
    }
    ratios = {
        f"{kind} {name}": scatter_over_error(runs, name)
        for kind, (runs, own) in series.items()
        for name in own
    }
    print("scatter over error: " + ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items()))
    return all(0.65 < ratio < 1.35 for ratio in ratios.values())


def conversion(run: dict[str, Any]) -> bool:
    """A determinant written as a geminal power is the same function, in every sample."""
    results = compare(*(evaluated(WATER, ansatz=name, **BARE, **run) for name in ("agp", "sd")), samples=2000)
    print(
        f"energy difference {results['energy_difference']:.1e} eV, 1 − overlap {1 - results['overlap']:.1e}"
    )
    return abs(results["energy_difference"]) < 1e-6 and abs(1 - results["overlap"]) < 1e-9


CHECKS = {
    check.__name__.replace("_", "-"): check
    for check in (
        radical,
        free_electrons,
        extrapolation,
        poor_trial_function,
        moved_water,
        strained_cell,
        error_bars,
        conversion,
    )
}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
