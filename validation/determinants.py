"""FCIQMC, CCMC and DMQMC against exact values, PySCF's coupled cluster, and HANDE (Spencer et al., 2019)."""

import itertools
import sys
from typing import Any
from unittest import mock

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree, kB
from pyscf import cc, scf

from qmcforce.calculators import QMC, solve
from qmcforce.dynamics import NoisyRelax
from support.heat_molecules import HEAT
from support.orbital_cases import CHAIN_THERMAL, active_space_of, bent_water, chain_of_four
from support.single_point import evaluate
from validation.common import agree, largest_miss, on_lines, run_checks, scatter_over_error

SMALL_WATER = {"basis": "6-31g", "ecp": None}
FORCE = Hartree / Bohr
# Of full CI, in hartree per bohr.
WATER_FORCES = [
    (0.000458, 0.064745, 0.022087),
    (-0.000310, -0.006963, 0.013296),
    (-0.000149, -0.057783, -0.035383),
]


def energy_agrees(
    what: str, found: dict[str, Any], expected: float, error: float = 5e-7, unit: float = Hartree
) -> bool:
    """The least error is the rounding of the expected value."""
    return agree(what, (found["energy"] / unit, found["energy_error"] / unit), (expected, error), 3)


def forces_agree(found: dict[str, Any], expected: Any, limit: float = 1e-3) -> bool:
    forces, errors = found["forces"] / FORCE, found["forces_error"] / FORCE
    miss, sigmas = np.abs(forces - expected).max(), largest_miss(forces, np.hypot(errors, 5e-6), expected)
    print(f"\n  forces miss by at most {miss:.5f} Ha/bohr, and {sigmas:.1f}σ", end="", flush=True)
    return bool(miss < limit and sigmas < 3)


def full_ci(run: dict[str, Any]) -> bool:
    water = evaluate(
        bent_water(),
        method="fciqmc",
        target_energy_error=1e-4 * Hartree,
        target_force_error=0.01,
        **SMALL_WATER,
        **run,
    )
    holds = [energy_agrees("water", water, -76.117510), forces_agree(water, WATER_FORCES)]
    holds.append(
        agree(
            "from the densities",
            (water["density_energy"] / Hartree, water["density_energy_error"] / Hartree),
            (-76.117510, 0),
            3,
        )
    )
    holds.append(agree("its RHF", (water["reference_energy"] / Hartree, 0), (-75.981715, 5e-7), 3))
    h2 = evaluate(
        Atoms("H2", [(0, 0, 0), (0, 0, 1.8 * Bohr)]),
        method="fciqmc",
        basis="cc-pvdz",
        target_force_error=0.005,
        **run,
    )
    holds += [energy_agrees("H2", h2, -1.147163), forces_agree(h2, [(0, 0, 0.075234), (0, 0, -0.075234)])]
    chain = evaluate(chain_of_four(), method="fciqmc", basis="sto-3g", compute_forces=False, **run)
    return all([*holds, energy_agrees("H4", chain, -2.197365)])


def coupled_cluster(run: dict[str, Any]) -> bool:
    settings = {"method": "ccmc", "target_energy_error": 1e-4 * Hartree, **run}
    found = evaluate(bent_water(), **settings, **SMALL_WATER, target_force_error=0.01)
    field = scf.RHF(active_space_of(bent_water(), **SMALL_WATER).system.mol).run(conv_tol=1e-12)
    holds = [
        energy_agrees("CCSD", found, -76.116001),
        forces_agree(found, -cc.CCSD(field, frozen=1).run().Gradients().kernel()),
    ]
    settings["compute_forces"] = False
    for level, linked, expected in ((2, True, -76.116001), (3, False, -76.117071), (3, True, -76.117071)):
        found = evaluate(
            bent_water(), **settings, **SMALL_WATER, excitation_level=level, linked=linked, walkers=16_000
        )
        holds.append(energy_agrees(f"level {level}{', linked' * linked}", found, expected))
    found = evaluate(HEAT["H2O"].atoms.copy(), **settings, basis="cc-pvdz", ecp=None, walkers=16_000)
    holds.append(agree("RHF in cc-pVDZ", (found["reference_energy"] / Hartree, 0), (-76.026844, 5e-7), 3))
    return all([*holds, energy_agrees("CCSD in cc-pVDZ", found, -76.237986)])


def nitric_oxide(run: dict[str, Any]) -> bool:
    atoms, system = (
        Atoms("NO", [(0, 0, 0), (0, 0, 1.154)]),
        {"basis": "cc-pvdz", "ecp": None, "frozen_core": 0, "trial": "uhf"},
    )
    found = evaluate(
        atoms,
        method="ccmc",
        compute_forces=False,
        target_energy_error=3e-4 * Hartree,
        walkers=32_000,
        **system,
        **run,
    )
    return energy_agrees("UCCSD", found, -129.590585)


def thermal(run: dict[str, Any]) -> bool:
    holds = []
    for (beta, (inner, free, first, second)), picture in itertools.product(
        CHAIN_THERMAL.items(), (True, False)
    ):
        settings = {
            "electronic_temperature_K": Hartree / kB / beta,
            "interaction_picture": picture,
            "walkers": 20_000,
        }
        found = evaluate(
            chain_of_four(),
            method="dmqmc",
            basis="sto-3g",
            target_force_error=0.008 if beta < 5 else 0.04,
            **settings,
            **run,
        )
        holds.append(energy_agrees(f"U at β = {beta}{', interaction picture' * picture}", found, inner))
        holds.append(
            agree("F", (found["free_energy"] / Hartree, found["free_energy_error"] / Hartree), (free, 0), 3)
        )
        holds.append(forces_agree(found, np.outer([first, second, -second, -first], [0, 0, 1]), np.inf))
    return all(holds)


def models(run: dict[str, Any]) -> bool:
    gas, settings = (
        {"model": "electron-gas", "rs": 1, "plane_waves": 19, "madelung": False},
        {"method": "fciqmc", **run},
    )
    holds = [
        energy_agrees(name, solve(model, target_energy_error=5e-4, **settings), expected, unit=unit)
        for name, model, expected, unit in (
            ("Hubbard ring", {"model": "hubbard", "lattice": 6, "U": 4}, -3.668706, 1),
            ("Hubbard 3×3", {"model": "hubbard", "lattice": [3, 3], "U": 4, "electrons": 10}, -6.291052, 1),
            ("Heisenberg 4×4", {"model": "heisenberg", "lattice": [4, 4]}, -11.228483, 1),
            ("2 electrons", gas | {"electrons": 2}, -0.017888, Hartree),
        )
    ]
    found = solve(gas | {"electrons": 14}, walkers=15_000, target_energy_error=1e-4 * Hartree, **settings)
    holds.append(agree("RHF of 14", (found["reference_energy"] / Hartree, 0), (13.603557, 5e-7), 3))
    return all([*holds, energy_agrees("14 electrons", found, 13.603557 - 0.2787, 2e-4)])


def ladder(run: dict[str, Any]) -> bool:
    """The paper's geometry is not known, so each energy is taken from its own series' limit."""
    walkers, published = 1000 * 2 ** np.arange(1, 8), np.array([4.8, 3.1, 1.6, 0.6, 0.1, 0.3, 0.1])
    system = {
        "basis": "cc-pvdz",
        "ecp": None,
        "frozen_core": 0,
        "compute_forces": False,
        "deterministic_size": 0,
    }
    found = evaluate(
        HEAT["H2O"].atoms.copy(),
        method="fciqmc",
        walkers=walkers,
        target_energy_error=2e-4 * Hartree,
        **system,
        **run,
    )
    energies, errors = (1e3 * found[name] / Hartree for name in ("ladder_energies", "ladder_energies_error"))
    above = energies - energies[-2:].mean()
    for row in zip(walkers, above, errors, published, strict=True):
        print("\n  {} walkers: {:+.2f} ± {:.2f} mHa, published {:+.1f}".format(*row), end="")
    print(f"\n  correlation energy {(found['energy'] - found['reference_energy']) / Hartree:.5f}", end="")
    return bool(above[0] > 1 and above[0] > above[2] and (np.abs(above[4:]) < 0.3 + 3 * errors[4:]).all())


def control(run: dict[str, Any]) -> bool:
    """A chain of 10 spins with 100 walkers, with the population's control undone and without."""
    model, settings = (
        {"model": "heisenberg", "lattice": 10},
        {"method": "fciqmc", "walkers": 100, "deterministic_size": 0},
    )
    exact, found = solve(model, method="fci")["energy"], solve(model, **settings, samples=400_000, **run)
    with mock.patch("qmcforce.orbital.fciqmc.walk._MEMORY", 0):
        plain = solve(model, **settings, samples=400_000, **run)
    agree("the shift", (found["shift"], found["shift_error"]), (exact, 0), np.inf)
    energy_agrees("not undone", plain, exact, unit=1)
    return energy_agrees("undone", found, exact, unit=1)


def seeds(run: dict[str, Any]) -> bool:
    """With 20 runs, an energy's ratio has a standard deviation of 0.16 by chance."""
    water, holds = {"basis": "sto-3g", "ecp": None, "frozen_core": 0}, []
    for method, atoms, settings in (
        ("fciqmc", bent_water(), SMALL_WATER | {"walkers": 1000}),
        ("ccmc", bent_water(), water | {"walkers": 500}),
        ("dmqmc", chain_of_four(), {"basis": "sto-3g", "electronic_temperature_K": Hartree / kB / 2}),
    ):
        results = [
            evaluate(atoms, method=method, seed=run["seed"] + k, threads=run["threads"], **settings)
            for k in range(20)
        ]
        forces, energy = (scatter_over_error(results, name) for name in ("forces", "energy"))
        print(
            f"\n  {method}: scatter over error {forces:.2f} for the forces, {energy:.2f} for the energy",
            end="",
            flush=True,
        )
        holds.append(abs(forces - 1) < 0.25 and abs(energy - 1) < 0.5)
    return all(holds)


def relax(run: dict[str, Any]) -> bool:
    system, lengths = {"basis": "cc-pvdz", "ecp": None}, np.linspace(1.55, 1.7, 5)
    energies = [
        evaluate(Atoms("LiH", [(0, 0, 0), (0, 0, own)]), method="fci", compute_forces=False, **system)[
            "energy"
        ]
        for own in lengths
    ]
    exact = min(
        np.polynomial.Polynomial.fit(lengths, energies, 4).deriv().roots(), key=lambda root: abs(root - 1.6)
    ).real
    atoms = Atoms("LiH", [(0, 0, 0), (0, 0, 1.5)], calculator=QMC(method="fciqmc", **system, **run))
    search = NoisyRelax(atoms, logfile=None)
    converged = search.run(fmax=0.01)
    return (
        agree("bond of LiH", (atoms.get_distance(0, 1), search.positions_error[:, 2].sum()), (exact, 1e-4), 3)
        and converged
    )


CHECKS = {
    "fciqmc": full_ci,
    "ccmc": coupled_cluster,
    "dmqmc": thermal,
    "models": models,
    "ladder": ladder,
    "control": control,
    "no": nitric_oxide,
    "seeds": seeds,
    "relax": relax,
}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, on_lines(CHECKS)))
