"""With frozen LDA orbitals in a triclinic cell, are forces and stress the slope of the energy?

The slope is found by correlated sampling.
"""

import sys
from typing import Any

import numpy as np
from ase.units import GPa

from qmcforce.calculators import QMC
from support.cases import TRICLINIC, hydrogen
from support.cell_slopes import slope_by_correlated_sampling, slope_from_forces
from validation.common import run_checks

FORCE_TOLERANCE, STRESS_TOLERANCE = 0.03, 1.0  # in eV/Å and GPa


def twist(run: dict[str, Any]) -> bool:
    """Along the move and the strain in which the term is largest. It is far above the noise in both."""
    atoms = hydrogen(4, 1.9, seed=1, shape=TRICLINIC)
    samples, stress_samples = 8_000_000, 1_000_000
    atoms.calc = QMC(optimize="jastrow", samples=50_000, twist=(0.25, 0.1, -0.3), **run)
    atoms.get_forces()
    frozen = atoms.copy()
    (frozen.calc,) = atoms.calc.spawn(1)
    atoms.calc.set(optimize="none", samples=samples)
    frozen.calc.set(optimize="none", samples=stress_samples, orbital_response=False)
    term = np.append(frozen.get_forces() - atoms.get_forces(), atoms.get_stress() - frozen.get_stress())
    holds = atoms.calc.results["forces_approximation"] == ""
    for name, part, unit, tolerance, count in (
        ("force", slice(0, -6), 1.0, FORCE_TOLERANCE, samples),
        ("stress", slice(-6, None), atoms.get_volume() * GPa, STRESS_TOLERANCE, stress_samples),
    ):
        direction = np.zeros(len(term))
        direction[part] = term[part] / np.linalg.norm(term[part])
        ours, without = (np.divide(slope_from_forces(own, direction), unit) for own in (atoms, frozen))
        exact = np.divide(slope_by_correlated_sampling(atoms, direction, count), unit)
        print(
            f"\n  {name}: {ours[0]:.3f} ± {ours[1]:.3f}, "
            f"by correlated sampling {exact[0]:.3f} ± {exact[1]:.3f}, "
            f"without the response {without[0]:.3f} ± {without[1]:.3f}",
            end="",
            flush=True,
        )
        holds &= abs(ours[0] - exact[0]) < tolerance > 2 * np.hypot(ours[1], exact[1])
    print()
    return holds


def grid(run: dict[str, Any]) -> bool:
    """Each of the six stresses over three twists, within 4σ and with σ under the tolerance."""
    atoms = hydrogen(2, 1.9, seed=1, shape=TRICLINIC)
    atoms.calc = QMC(optimize="jastrow", samples=50_000, twists=(3, 1, 1), **run)
    atoms.get_forces()
    atoms.calc.set(optimize="none", samples=4_000_000)
    rows = [
        [*slope_from_forces(atoms, direction), *slope_by_correlated_sampling(atoms, direction, 1_500_000)]
        for direction in np.eye(12)[6:]
    ]
    ours, error, exact, exact_error = np.transpose(rows) / (atoms.get_volume() * GPa)
    sigmas = np.hypot(error, exact_error)
    print(f"differences of {np.round(ours - exact, 2)} GPa, with errors of {sigmas.round(2)}", flush=True)
    return bool((np.abs(ours - exact) < 4 * sigmas).all() and sigmas.max() < STRESS_TOLERANCE)


CHECKS = {"twist": twist, "grid": grid}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
