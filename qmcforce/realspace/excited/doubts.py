"""The reasons for which an excited state may not be the one that was asked for."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
from ase.units import Hartree

from qmcforce.errors import QMCWarning
from qmcforce.realspace.excited.singles import Singles, lowest_singles
from qmcforce.system import System
from qmcforce.system.basis_sets import with_diffuse
from qmcforce.wavefunctions.forms.multideterminant import Multideterminant

TOLERATED_OVERLAP = 0.02
# In hartree: between states that nearly cross, and the most that wider functions may lower an excitation.
_NEAR_CROSSING, _BASIS_GAIN = 0.2 / Hartree, 0.3 / Hartree
_LEAST_CONTINUITY = 0.8


def singles_in_wider_basis(system: System, count: int) -> Singles:
    wider = system.mol.copy()
    wider.basis = {element: with_diffuse(shells) for element, shells in wider.basis.items()}
    wider.build(dump_input=False, parse_arg=False)
    return lowest_singles(dataclasses.replace(system, mol=wider), count)


def doubts_of_start(singles: Singles, widened: Singles, state: int) -> dict[str, str]:
    """Labels with their warnings, as from the functions below."""
    doubts, own = {}, singles.energies[:state]
    if (gain := own[-1] - widened.energies[len(own) - 1]) > _BASIS_GAIN:
        doubts["compact-basis"] = (
            f"The basis is too compact for state {state}: wider functions lower its excitation by about "
            f"{gain * Hartree:.1f} eV, and may bring other states below it. Put 'diffuse-' before its name"
        )
    if own[-1] > singles.ionisation:
        doubts["unbound-state"] = (
            f"State {state} lies above the energy of ionisation, so only the basis holds its electron, and "
            "the result depends on that"
        )
    return doubts


def doubts_of_order(
    energies: np.ndarray, errors: np.ndarray, expected: Sequence[float], singles: Singles | None = None
) -> dict[str, str]:
    """The gaps that were `expected` count too, as far as the measured ones allow.

    The next state up is not optimised, so a closed shell's single excitations stand in for it.
    """
    state, doubts = len(energies) - 1, {}
    gaps, noise = energies[-1] - energies[:-1], np.hypot(errors[-1], errors[:-1])
    above = np.diff(singles.energies)[state - 1 : state] if singles else np.zeros(0)
    likely = np.clip(expected, gaps - 3 * noise, gaps + 3 * noise)
    if (nearest := np.abs([*gaps, *likely, *above]).min()) < _NEAR_CROSSING:
        doubts["near-crossing"] = (
            f"State {state} is within {nearest * Hartree:.2f} eV of another. So near a crossing, its forces "
            "change quickly, and nuclei would not stay on one state"
        )
    if (gaps < -3 * noise).any():
        doubts["crossed-states"] = (
            f"The state that began as number {state} now lies {-gaps.min() * Hartree:.2f} eV below one that "
            "began under it. It is still the one that is followed: start afresh for the states in order"
        )
    return doubts


def doubts_of_identity(state: int, overlap: float, continuity: float) -> dict[str, str]:
    """`overlap` is the largest that is beyond doubt, and `continuity` that with the state before the move."""
    doubts = {}
    if overlap > TOLERATED_OVERLAP:
        doubts["overlapping-states"] = (
            f"State {state} keeps an overlap of over {overlap:.2f} with a lower one, which lowers its "
            "energy. Optimise it, with a larger active_space if need be"
        )
    if continuity < _LEAST_CONTINUITY:
        doubts["changed-state"] = (
            f"State {state} has an overlap of only {continuity:.2f} with what it was, so it has changed its "
            "character. Take shorter steps, or give a larger active_space"
        )
    return doubts


def warn_of(doubts: dict[str, str]) -> None:
    for message in doubts.values():
        warnings.warn(message, QMCWarning, stacklevel=2)


def overlap_between(first: Multideterminant, second: Multideterminant) -> float:
    """|⟨Φ|Φ′⟩| of two sums with the same determinants, in terms of the same orthonormal orbitals."""
    between = first.orbitals[0].T @ second.orbitals[0]

    def by_strings(strings: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(strings, axis=0, return_inverse=True)
        return np.linalg.det(between[distinct[:, None, :, None], distinct[:, None]])[
            np.ix_(which.ravel(), which.ravel())
        ]

    total = first.coefficients @ (by_strings(first.up) * by_strings(first.down)) @ second.coefficients
    return float(abs(total) / (np.linalg.norm(first.coefficients) * np.linalg.norm(second.coefficients)))
