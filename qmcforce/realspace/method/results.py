"""An estimate in atomic units as the dictionary of results that users see, in ASE's units."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce.realspace.model import Model
from qmcforce.realspace.vmc.finite_size import finite_size_correction
from qmcforce.realspace.vmc.production import Production
from qmcforce.runtime.parallel import Team


def as_results(model: Model, production: Production, approximation: str, team: Team) -> dict[str, Any]:
    system, estimate = model.system, production.estimate
    energy = float(estimate.values[0] * Hartree)
    results: dict[str, Any] = {
        "energy": energy,
        "free_energy": energy,
        "energy_error": float(estimate.errors[0] * Hartree),
        "variance": estimate.variance * Hartree**2,
        "samples": estimate.samples,
    }
    if system.periodic:
        wavevectors = model.hamiltonian.coulomb.waves.vectors[: len(production.structure_factor)]
        shift, pressure = finite_size_correction(
            wavevectors, production.structure_factor, system.n_electrons, system.volume
        )
        results |= {
            "finite_size_energy": shift * Hartree,
            "finite_size_pressure": pressure * Hartree / Bohr**3,
        }
    if len(estimate.values) == 1:
        return results

    n = 3 * len(system.symbols)
    units = np.full(n, -Hartree / Bohr)
    if system.periodic:
        # The kernels sum both off-diagonal elements of the strain derivative.
        units = np.append(units, np.repeat([1.0, 0.5], 3) * Hartree / (Bohr**3 * system.volume))
    kept = slice(1, 1 + len(units))
    values = estimate.values[kept] * units
    covariance = estimate.covariance(team)[kept, kept] * np.outer(units, units)
    errors = np.sqrt(np.diag(covariance))
    results |= {
        "forces": values[:n].reshape(-1, 3),
        "forces_error": errors[:n].reshape(-1, 3),
        "forces_covariance": covariance[:n, :n].copy(),
        "forces_approximation": approximation,
    }
    if system.periodic:
        results |= {"stress": values[n:], "stress_error": errors[n:], "forces_stress_covariance": covariance}
    return results
