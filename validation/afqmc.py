"""AFQMC's energies against full CI, ipie and published values, and its forces against its own curve."""

import sys
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr, Hartree

from qmcforce.estimates.blocks import error_factors
from qmcforce.runtime.parallel import Team
from support.heat_molecules import HEAT
from support.orbital_cases import active_space_of, bent_water, chain_of_four, full_ci
from support.single_point import evaluate
from validation.common import agree, on_lines, run_checks, scatter_over_error

ALL_ELECTRON = {"method": "afqmc", "ecp": None}


def energy_of(atoms: Atoms, error: float, **settings: Any) -> tuple[float, float]:
    """All three in hartree."""
    found = evaluate(
        atoms, compute_forces=False, target_energy_error=error * Hartree, **ALL_ELECTRON, **settings
    )
    return found["energy"] / Hartree, found["energy_error"] / Hartree


def free(run: dict[str, Any]) -> bool:
    """The phaseless energy is printed to show that the error bar tells the two apart."""
    exact = full_ci(active_space_of(chain_of_four(), basis="sto-3g").hamiltonian)[0], 0.0
    settings = {"basis": "sto-3g", "afqmc_timestep_au": 0.02, **run}
    agree("phaseless", energy_of(chain_of_four(), 1e-4, **settings), exact, np.inf)
    return agree("free", energy_of(chain_of_four(), 2e-4, constraint="free", **settings), exact, 3)


def peer(run: dict[str, Any]) -> bool:
    from support.ipie_peer import run_ipie

    hamiltonian = active_space_of(bent_water(), basis="6-31g", ecp=None).hamiltonian
    energies, weights = (own[40:] for own in run_ipie(hamiltonian, 0.01, 400, 700, run["seed"])[:2])
    mean = np.average(energies, weights=weights)
    residuals = (weights * (energies - mean) / weights.sum())[:, None, None]
    error = np.linalg.norm(error_factors(residuals, weights[:, None], [slice(1)], Team()))
    ours = energy_of(bent_water(), 1.5e-4, basis="6-31g", afqmc_timestep_au=0.01, **run)
    return agree("water in 6-31G against ipie", ours, (mean, error), 2)


def published(names: Iterable[str], constraint: str, error: float, run: dict[str, Any]) -> bool:
    """Table 2 of Sukurma et al., whose time step of 0.002 would take two and a half times as long."""
    settings = {"basis": "cc-pvdz", "afqmc_timestep_au": 0.005, "cholesky_threshold": 1e-6, **run}
    holds = []
    for name in names:
        entry = HEAT[name]
        tighter = min(error, 5 * entry.phaseless[1])
        ours = energy_of(entry.atoms, tighter, spin=entry.spin, constraint=constraint, **settings)
        holds.append(
            agree(name, ours, entry.phaseless if constraint == "phaseless" else entry.phaseless_star, 3)
        )
    return all(holds)


def distant(run: dict[str, Any]) -> bool:
    first, second = bent_water(), Atoms("N2", [(40, 0, 0), (40, 0, 1.1)])
    settings = {"basis": "6-31g", "threads": run["threads"]}
    parts = [
        energy_of(own, 3e-4, seed=run["seed"] + k, **settings) for k, own in enumerate((first, second), 1)
    ]
    values, errors = np.transpose(parts)
    both = energy_of(first + second, 5e-4, seed=run["seed"], **settings)
    return agree("water and N2 against their sum", both, (values.sum(), np.linalg.norm(errors)), 3)


def slope_of(atoms: Atoms, axis: int, error: float, **settings: Any) -> tuple[float, float]:
    """By one coordinate of the last atom, in atomic units."""
    found = evaluate(atoms, target_force_error=error * Hartree / Bohr, **ALL_ELECTRON, **settings)
    return -found["forces"][-1, axis] * Bohr / Hartree, found["forces_error"][-1, axis] * Bohr / Hartree


def along_curve(atoms: Atoms, axis: int, span: float, errors: tuple[float, float], **settings: Any) -> bool:
    """The mean slope over a span of bohr by Simpson's rule, against the change of the energy."""
    seed, places = settings.pop("seed"), [atoms.copy() for _ in range(3)]
    for place, shift in zip(places, (-0.5, 0, 0.5), strict=True):
        place.positions[-1, axis] += shift * span * Bohr
    slopes = np.array(
        [slope_of(own, axis, errors[1], seed=seed + k, **settings) for k, own in enumerate(places, 1)]
    )
    ends = np.array(
        [energy_of(own, errors[0], seed=seed + k, **settings) for k, own in enumerate(places[::2], 4)]
    )
    weights = np.array([1, 4, 1]) / 6
    mean = weights @ slopes[:, 0], np.linalg.norm(weights * slopes[:, 1])
    return agree(
        "force against curve", mean, (np.diff(ends[:, 0])[0] / span, np.linalg.norm(ends[:, 1]) / span), 3
    )


def h2_slopes(run: dict[str, Any]) -> bool:
    """Full CI's slope at 1.8 bohr is 0.07523. The other value is that of a separate AFQMC program."""
    atoms, settings = Atoms("H2", [(0, 0, 0), (0, 0, 1.8 * Bohr)]), {"basis": "cc-pvdz", **run}
    given = agree("slope", slope_of(atoms, 2, 1.5e-4, **settings), (0.0765, 4e-4), 3)
    return along_curve(atoms, 2, 0.4, (6e-5, 2e-4), **settings) and given


def water_slopes(run: dict[str, Any]) -> bool:
    """The values are those of a separate AFQMC program."""
    given = [
        agree(basis, slope_of(bent_water(), 1, 4e-4, basis=basis, **run), (value, 5e-4), 3)
        for basis, value in (("6-31g", 0.0580), ("cc-pvdz", 0.0391))
    ]
    return along_curve(bent_water(), 1, 0.4, (1.3e-4, 4e-4), basis="6-31g", **run) and all(given)


def other_slopes(run: dict[str, Any]) -> bool:
    """With trial states that respond on their own: UHF for OH, and CASSCF for stretched LiH."""
    radical = Atoms("OH", [(0, 0, 0), (0, 0, 1.15)])
    stretched = Atoms("LiH", [(0, 0, 0), (0, 0, 2.6)])
    holds = along_curve(radical, 2, 0.4, (2.5e-4, 1.2e-3), basis="6-31g", **run)
    settings = {"basis": "6-31g", "frozen_core": 1, "active_space": (2, 2), **run}
    return along_curve(stretched, 2, 0.6, (5e-5, 1e-4), **settings) and holds


def seeds(run: dict[str, Any]) -> bool:
    """Default runs, which are the shortest that the method makes."""
    results = [
        evaluate(molecule("H2O"), method="afqmc", seed=run["seed"] + k, threads=run["threads"])
        for k in range(20)
    ]
    ratios = [scatter_over_error(results, name) for name in ("forces", "energy")]
    print(f"scatter over error: forces {ratios[0]:.2f}, energy {ratios[1]:.2f}; ", end="")
    labels = {own["forces_approximation"] for own in results}
    print(f"outliers {sum(own['outliers'] for own in results)}, labels {labels}")
    return abs(ratios[0] - 1) < 0.2


SEVEN = ("H2", "H2O", "HF", "N2", "CO", "F2", "O2")
CHECKS = {
    "free": free,
    "ipie": peer,
    "table": partial(published, SEVEN, "phaseless", 9e-4),
    "star": partial(published, ("H2", "N2"), "ph*", 9e-4),
    "distant": distant,
    "h2-slopes": h2_slopes,
    "water-slopes": water_slopes,
    "other-slopes": other_slopes,
    "heat": partial(published, [name for name in HEAT if name not in SEVEN], "phaseless", 8e-4),
}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, on_lines(CHECKS) | {"seeds": seeds}))
