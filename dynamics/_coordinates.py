"""The coordinates of a relaxation: those of the atoms or of an ASE filter, with noise carried over."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms
from ase.filters import UnitCellFilter
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress
from scipy.linalg import null_space, orth

from qmcforce.dynamics._evaluation import holding
from qmcforce.dynamics._noise import Results

# Net forces and torques below this, in eV/Å, are rounding.
_ROUNDING = 1e-6


def atoms_behind(system: Any) -> Atoms:
    while not isinstance(system, Atoms):
        system = system.atoms
    return system


def generalised_forces(system: Any, results: Results) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The forces on the system's coordinates, their covariance, and a basis of the directions they can take.

    Filters and constraints act on forces and stress by an affine map, which is read off column by column.
    """
    atoms = atoms_behind(system)
    size = 3 * len(atoms)
    values = results["forces"].ravel()
    if system is not atoms and "stress" in results:
        values = np.concatenate([values, results["stress"]])
    covariance = np.zeros((len(values), len(values)))
    if len(values) > size and "forces_stress_covariance" in results:
        covariance = results["forces_stress_covariance"]
    else:
        covariance[:size, :size] = results.get("forces_covariance", 0.0)
        if len(values) > size:
            covariance[size:, size:] = np.diag(results.get("stress_error", np.zeros(6)) ** 2)
    if system is atoms and not atoms.constraints:
        return values, covariance, np.eye(size)

    calculator = atoms.calc
    stand_in = holding(atoms, {})

    def mapped(vector: np.ndarray) -> np.ndarray:
        stand_in.results.update(
            forces=vector[:size].reshape(-1, 3), stress=_periodic_part(atoms, vector[size:])
        )
        return system.get_forces().ravel()

    atoms.calc = stand_in
    try:
        shifted = np.array([mapped(values + unit) for unit in np.eye(len(values))])
        forces = mapped(values)
    finally:
        atoms.calc = calculator
    jacobian = (shifted - forces).T
    return forces, jacobian @ covariance @ jacobian.T, orth(jacobian, rcond=1e-8)


def _periodic_part(atoms: Atoms, stress: np.ndarray) -> np.ndarray:
    """A slab's or a wire's cell has nothing to relax in the directions that do not repeat."""
    if atoms.pbc.all() or not (atoms.pbc.any() and len(stress)):
        return stress
    within = orth(atoms.cell.array[atoms.pbc].T)
    return full_3x3_to_voigt_6_stress(
        within @ within.T @ voigt_6_to_full_3x3_stress(stress) @ within @ within.T
    )


def symmetries_shown(atoms: Atoms, results: Results, sigmas: float = 6, slack: float = 0.0) -> int:
    """How many kinds of rigid motion the forces ignore: 0, 1 (translation) or 2 (rotation too).

    The net force and the torque may be so many times their errors, and `slack` times the forces besides.
    """
    forces = results["forces"].ravel()
    covariance = results.get("forces_covariance", np.zeros((len(forces), len(forces))))
    kinds = [_translations(atoms)] if atoms.pbc.sum() > 1 else [_translations(atoms), _rotations(atoms)]
    for shown, motions in enumerate(kinds):
        errors = np.sqrt(np.abs(np.sum(motions * (covariance @ motions), axis=0)))
        allowed = (
            sigmas * errors + slack * np.linalg.norm(forces) * np.linalg.norm(motions, axis=0) + _ROUNDING
        )
        if (np.abs(forces @ motions) > allowed).any():
            return shown
    return len(kinds)


def has_net_force(results: Results) -> bool:
    return bool(np.abs(results["forces"].sum(axis=0)).max() > _ROUNDING)


def net_force_in_errors(results: Results) -> np.ndarray:
    count = len(results["forces"])
    blocks = np.broadcast_to(results.get("forces_covariance", 0.0), (3 * count,) * 2).reshape(
        count, 3, count, 3
    )
    return results["forces"].sum(axis=0) / (np.sqrt(np.abs(np.einsum("iaja->a", blocks))) + _ROUNDING)


def rigid_motion(atoms: Atoms, distance: float) -> np.ndarray:
    """Positions after a shift and a turn, which only a field from outside can feel. Fixed atoms move too."""
    moved = Atoms(positions=atoms.positions)
    if atoms.pbc.sum() < 2:
        axis = _wire_axis(atoms) if atoms.pbc.any() else (3, -1, 2)
        reach = np.linalg.norm(atoms.positions - atoms.positions.mean(axis=0), axis=1).max()
        moved.rotate(np.degrees(0.3 * distance / max(reach, 1.0)), axis, center="COP")
    return moved.positions + 0.7 * distance * np.array([2, 3, 6]) / 7


def without_rigid_motion(system: Any, allowed: np.ndarray, symmetries: int) -> np.ndarray:
    """The part of the basis `allowed` that changes the energy."""
    atoms = atoms_behind(system)
    if symmetries == 0 or not (system is atoms or isinstance(system, UnitCellFilter)):
        return allowed
    rigid = _translations(atoms)
    if symmetries == 2:
        rigid = np.hstack([rigid, _rotations(atoms)])
    rigid = orth(np.pad(rigid, ((0, len(allowed) - len(rigid)), (0, 0))), rcond=1e-6)
    # Only motions that the constraints leave whole are free of cost.
    _, cosines, directions = np.linalg.svd(rigid.T @ allowed, full_matrices=False)
    costless = directions[cosines > 1 - 1e-8]
    return allowed @ null_space(costless) if len(costless) else allowed


def cartesian_errors(system: Any, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors of the positions (N, 3) and the cell (3, 3), from those of the system's coordinates."""
    atoms = atoms_behind(system)
    if system is atoms:
        return np.sqrt(np.abs(np.diag(covariance))).reshape(-1, 3), np.zeros((3, 3))
    centre, cell, positions = system.get_positions(), atoms.cell.array.copy(), atoms.get_positions()
    columns, small = [], 1e-6
    for unit in np.eye(centre.size):
        system.set_positions(centre + small * unit.reshape(centre.shape))
        columns.append(np.concatenate([atoms.positions - positions, atoms.cell.array - cell]).ravel() / small)
    system.set_positions(centre)
    jacobian = np.array(columns).T
    errors = np.sqrt(np.abs(np.sum(jacobian * (jacobian @ covariance), axis=1))).reshape(-1, 3)
    return errors[:-3], errors[-3:]


def _translations(atoms: Atoms) -> np.ndarray:
    return np.tile(np.eye(3), (len(atoms), 1))


def _rotations(atoms: Atoms) -> np.ndarray:
    arms = atoms.positions - atoms.positions.mean(axis=0)
    axes = _wire_axis(atoms)[None] if atoms.pbc.sum() == 1 else np.eye(3)
    return np.array([np.cross(axis, arms).ravel() for axis in axes]).T


def _wire_axis(atoms: Atoms) -> np.ndarray:
    """The only one about which it can turn."""
    (vector,) = atoms.cell.array[atoms.pbc]
    return vector / np.linalg.norm(vector)
