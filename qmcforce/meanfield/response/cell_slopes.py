"""How the periodic LDA changes with the nuclei and the strain, at fixed coefficients and a fixed field.

The 3N coordinates come first, and then the six strains, of which an off-diagonal one moves both its elements.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from qmcforce.meanfield import quadrature
from qmcforce.meanfield.periodic_lda import PeriodicLda

_VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
_STRAIN_STEP = 1e-5


class FixedState(NamedTuple):
    orbitals: np.ndarray  # (n_ao, orbitals)
    occupations: np.ndarray  # (filled,) of the first ones, for one spin
    field: np.ndarray  # (1, points)

    @property
    def filled(self) -> np.ndarray:
        return self.orbitals[:, : len(self.occupations)]


class Slopes(NamedTuple):
    """One row for each coordinate. A matrix is between all orbitals and the filled ones."""

    overlap: np.ndarray
    fock: np.ndarray  # but for `potential`
    potential: np.ndarray  # (points,) the change of the nuclei's potential, if `fock` does not hold it
    density: np.ndarray  # (points,) of one spin
    field: np.ndarray  # (points,) the change of the field, but for that which `density` causes


def cell_slopes(model: PeriodicLda, state: FixedState) -> Slopes:
    parts = zip(_nuclear_slopes(model, state), _strain_slopes(model, state), strict=True)
    return Slopes(*map(np.concatenate, parts))


def _nuclear_slopes(model: PeriodicLda, state: FixedState) -> Slopes:
    cell, filled = model.cell, state.filled
    shares = [slice(*own) for own in cell.aoslice_by_atom()[:, 2:]]
    overlap, fock = (
        np.asarray(cell.pbc_intor(name, comp=3, kpts=model.kpoint))
        for name in ("int1e_ipovlp", "int1e_ipkin")
    )

    def with_gradients(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = np.asarray(
            cell.pbc_eval_gto(
                "GTOval_cart_deriv1" if cell.cart else "GTOval_sph_deriv1", points, kpt=model.kpoint
            )
        )
        return table[0], table[1:]

    weighted, density = (
        model.weight * (model.external + state.field[0]),
        np.empty((len(shares), 3, len(model.points))),
    )
    for block in quadrature.blocks(len(model.points)):
        values, gradients = with_gradients(model.points[block])
        fock = fock + gradients.conj().mT @ (weighted[block, None] * values)
        by_function = -2 * (gradients * ((values @ filled * state.occupations).conj() @ filled.T)).real
        density[..., block] = [by_function[..., share].sum(axis=-1) for share in shares]

    # An atom's sphere moves with it, which is like all functions moving the other way inside it.
    values, gradients = with_gradients(model.core_points.reshape(-1, 3))
    values = model.core_weights.reshape(-1, 1) * values
    fock = fock + gradients.conj().mT @ values
    values, gradients = (
        np.stack(np.split(own @ state.orbitals, len(shares), axis=-2)) for own in (values[None], gradients)
    )
    n = filled.shape[1]
    spheres = gradients.conj().mT @ values[..., :n] + values.conj().mT @ gradients[..., :n]

    def of_moving_functions(with_gradient: np.ndarray) -> np.ndarray:
        """From the matrices ⟨∇χ|operator|χ⟩."""
        right, orbitals = with_gradient @ state.orbitals, state.orbitals
        return -np.array(
            [
                orbitals[own].conj().T @ right[:, own, :n] + right[:, own].conj().mT @ filled[own]
                for own in shares
            ]
        )

    rows = of_moving_functions(overlap), of_moving_functions(fock) + spheres, _moving_nuclei(model), density
    return Slopes(*map(np.concatenate, (*rows, np.zeros_like(density))))


def _moving_nuclei(model: PeriodicLda) -> np.ndarray:
    """(atoms, 3, points) the slopes of the spread nuclei's potential."""
    slope = -1j * model.wavevectors.T * model.nucleus / model.weight
    rows = []
    for charge, position in zip(model.cell.atom_charges(), model.cell.atom_coords(), strict=True):
        transform = charge * slope * np.exp(-1j * model.wavevectors @ position)
        rows.append(fft.ifftn(transform.reshape(3, *model.mesh), axes=(1, 2, 3)).real.reshape(3, -1))
    return np.array(rows)


def _strain_slopes(model: PeriodicLda, state: FixedState) -> Slopes:
    """By differences, since there are only six. The mesh and the twist are strained with the cell."""
    here, rows = _at_fixed_state(model, state), []
    for first, second in _VOIGT:
        deformation = np.eye(3)
        deformation[first, second] += _STRAIN_STEP
        deformation[second, first] += _STRAIN_STEP * (first != second)
        cell = model.cell.copy()
        cell.a = model.cell.lattice_vectors() @ deformation
        cell.set_geom_(model.cell.atom_coords() @ deformation, unit="bohr")
        strained = PeriodicLda(cell, np.linalg.solve(deformation, model.kpoint), 1, model.mesh)
        there = _at_fixed_state(strained, state)
        rows.append([(new - old) / _STRAIN_STEP for new, old in zip(there, here, strict=True)])
    overlap, fock, field = map(np.array, zip(*rows, strict=True))
    return Slopes(overlap, fock, np.zeros_like(field), np.zeros_like(field), field)


def _at_fixed_state(model: PeriodicLda, state: FixedState) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    overlap, fock = (
        state.orbitals.conj().T @ own @ state.filled for own in (model.overlap, model.fock(state.field)[0])
    )
    densities = quadrature.spin_densities(model.values, state.filled, state.occupations[None])
    return overlap, fock, model.potentials(densities)[0][0]
