"""A Hamiltonian that comes as integrals, in orbitals of any order: its vectors and its own mean field."""

from __future__ import annotations

import numpy as np

from qmcforce.errors import InputError
from qmcforce.meanfield.driver import converge_filled
from qmcforce.meanfield.scf import ScfProblem, ScfSolution
from qmcforce.orbital.hamiltonian.active_space import FockModel, check_core
from qmcforce.orbital.hamiltonian.cholesky import decomposed
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian, unpacked

_ROWS_AT_ONCE = 256


def factorised(integrals: GeneralHamiltonian, threshold: float) -> OrbitalHamiltonian:
    if not integrals.is_plain:
        raise InputError(
            "AFQMC needs real orbitals that both spins share, and these are complex or differ by spin. In "
            "restricted orbitals, trial='uhf' finds the unrestricted state"
        )
    matrix = integrals.pair_matrix()
    vectors = decomposed(np.diagonal(matrix), matrix.__getitem__, threshold)[0]
    # Without any repulsion the walk still needs one field.
    vectors = vectors if len(vectors) else np.zeros((1, len(matrix)))
    parts = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(matrix), _ROWS_AT_ONCE))
    miss = max(np.abs(matrix[own] - vectors[:, own].T @ vectors).max() for own in parts)
    if miss > max(10 * threshold, 1e-6):
        raise InputError(
            f"The two-electron integrals are no sum of squares, by up to {miss:.1e}, so AFQMC cannot take "
            "them. They are attractive, rounded or incomplete. If rounded, raise cholesky_threshold"
        )
    return OrbitalHamiltonian(
        integrals.constant, integrals.one_body[0], unpacked(vectors), integrals.electrons
    )


def in_own_orbitals(hamiltonian: OrbitalHamiltonian, core: int) -> OrbitalHamiltonian:
    """In the lower Hartree-Fock state of two: that near the given orbitals, and that near free electrons."""
    (n_up, n_down), unit = hamiltonian.electrons, np.eye(hamiltonian.size)
    problem = ScfProblem(FockModel(hamiltonian, unit, unit), unit, n_up, n_down)
    solutions: list[ScfSolution] = []
    for start in (unit[:, _filling_order(hamiltonian)], np.linalg.eigh(hamiltonian.one_body)[1]):
        try:
            solutions.append(converge_filled(problem, start, "hf"))
        except InputError as error:
            failure = error
    if not solutions:
        raise failure
    best = min(solutions, key=lambda own: round(own.energy, 7))
    check_core(best.levels, core)
    return hamiltonian.rotated(best.vectors).without_core(core)


def _filling_order(hamiltonian: OrbitalHamiltonian) -> list[int]:
    """Each pair of electrons, and then each single one, takes the orbital that costs least."""
    (n_up, n_down), vectors = hamiltonian.electrons, hamiltonian.vectors
    charges = np.einsum("gpp->gp", vectors)
    coulomb, exchange = charges.T @ charges, np.einsum("gpq,gpq->pq", vectors, vectors)
    levels, order = np.diagonal(hamiltonian.one_body).copy(), []
    for count in range(n_up):
        is_pair = count < n_down
        order.append(chosen := int(np.argmin(levels + is_pair * np.diagonal(coulomb) / 2)))
        levels += (1 + is_pair) * coulomb[chosen] - exchange[chosen]
        levels[chosen] = np.inf
    return order + [own for own in range(hamiltonian.size) if own not in order]
