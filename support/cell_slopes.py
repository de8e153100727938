"""Slopes of a cell's orbitals and energy by differences, for comparison with the orbital response."""

import numpy as np
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import Bohr

from qmcforce import meanfield
from qmcforce.observables import compare
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import twist_at


def moved(atoms, change):
    """By 3N displacements in Å, and then six strains. An off-diagonal one moves both its elements."""
    image = atoms.copy()
    image.positions += change[:-6].reshape(-1, 3)
    image.set_cell(image.cell @ (np.eye(3) + voigt_6_to_full_3x3_stress(change[-6:])), scale_atoms=True)
    return image


def solved(atoms, twist, previous=None, **settings):
    system = System.from_atoms(atoms, Settings.create(**settings))
    kpoint = twist_at(system, twist).kpoint
    return system, meanfield.solve(system, settings.get("mean_field", "lda"), kpoint, previous), kpoint


def rotation_rates(atoms, twist, field, direction, step=1e-4, occupied=None, **settings):
    """dκ along a direction in bohr and strain, from two converged mean fields."""
    ends, n = [], occupied or len(atoms) // 2
    for sign in (1, -1):
        change = sign * step * np.append(Bohr * direction[:-6], direction[-6:])
        mixing = np.linalg.solve(
            field.orbitals, solved(moved(atoms, change), twist, field, **settings)[1].orbitals[:, :n]
        )
        ends.append((mixing[n:] @ np.linalg.inv(mixing[:n])).ravel().view(float))
    return (ends[0] - ends[1]) / (2 * step)


def slope_from_forces(atoms, direction):
    """dE along a direction in Å and strain, and its error."""
    weights = np.append(-direction[:-6], direction[-6:] * np.repeat([1, 2], 3) * atoms.get_volume())
    value = weights @ np.append(atoms.get_forces(), atoms.get_stress())
    return value, np.sqrt(weights @ atoms.calc.results["forces_stress_covariance"] @ weights)


def slope_by_correlated_sampling(atoms, direction, samples, step=1e-3):
    """The same from energies alone. The calculator must optimise nothing: only its orbitals follow."""
    ends = atoms.calc.spawn(2)
    for calculator, sign in zip(ends, (-1, 1), strict=True):
        calculator.set(samples=256, compute_forces=False)
        calculator.get_potential_energy(moved(atoms, sign * step * direction))
    found = compare(*ends, samples=samples)
    return found["energy_difference"] / (2 * step), found["energy_difference_error"] / (2 * step)
