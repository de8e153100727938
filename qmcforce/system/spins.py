"""What the atoms' initial magnetic moments say about the spin, and about the first orbitals."""

from __future__ import annotations

import warnings

import numpy as np
from ase import Atoms

from qmcforce.errors import InputError, QMCWarning
from qmcforce.settings import REAL_SPACE, Settings
from qmcforce.settings.combinations import needs_shared_orbitals

_INTEGER_TOLERANCE = 0.05
# Radicals in ASE's collection have small moments against the main one, which ask for no magnetic order.
_LEAST_OPPOSED = 0.45


def is_whole(value: float) -> bool:
    return bool(np.isfinite(value)) and abs(value - round(value)) <= _INTEGER_TOLERANCE


def total_spin(atoms: Atoms, settings: Settings, n_electrons: int) -> int:
    """N_up - N_down: as set, else from the magnetic moments, else the lowest."""

    def possible(spin: int) -> bool:
        return spin <= n_electrons and (n_electrons - spin) % 2 == 0

    rule = f"N_up - N_down must be {'odd' if n_electrons % 2 else 'even'} and at most {n_electrons}"
    if settings.spin is not None:
        if not possible(abs(settings.spin)):
            raise InputError(f"spin={settings.spin} is impossible with {n_electrons} electrons: {rule}")
        return abs(settings.spin)
    moment = float(np.linalg.norm(atoms.get_initial_magnetic_moments().sum(axis=0)))
    if is_whole(moment) and possible(round(moment)):
        return round(moment)
    # ASE's radicals carry the neutral molecule's moments, which say nothing about an ion made of it.
    if is_whole(moment) and (round(moment) == 0 or settings.charge):
        return n_electrons % 2
    if atoms.pbc.any() and moment <= n_electrons:
        nearest = n_electrons - 2 * round((n_electrons - moment) / 2)
        warnings.warn(
            f"The initial magnetic moments add up to {moment:g}, and the cell gets the nearest spin that "
            f"{n_electrons} electrons can have, {abs(nearest)}. Set spin for another",
            QMCWarning,
            stacklevel=2,
        )
        return abs(nearest)
    raise InputError(
        f"The initial magnetic moments add up to {moment:g}, which is an impossible spin for "
        f"{n_electrons} electrons: {rule}. Set spin, or change the moments"
    )


def starting_moments(
    atoms: Atoms, settings: Settings, electrons: tuple[int, int], is_imported: bool, as_formerly: bool
) -> tuple[float, ...] | None:
    """For `System.moments`."""
    shared: tuple[float, ...] | None = None if as_formerly else ()
    is_demanded = settings.unrestricted or settings.twist_down is not None
    if is_imported and is_demanded:
        raise InputError("Imported orbitals stay as they were made: leave unrestricted and twist_down out")
    if settings.twist_down is not None and not electrons[1]:
        raise InputError("twist_down has no use without down electrons")
    if is_imported or settings.family != REAL_SPACE or settings.unrestricted is False or not electrons[1]:
        return shared
    moments = atoms.get_initial_magnetic_moments()
    if not is_demanded and (as_formerly or not _ask_for_order(atoms, moments)):
        return shared
    if culprit := needs_shared_orbitals(settings):
        warnings.warn(
            f"The initial magnetic moments set only the total spin, since {culprit} needs both spins to "
            "share their orbitals",
            QMCWarning,
            stacklevel=2,
        )
        return shared
    moments = _along_one_axis(moments)
    if not moments.any():
        moments += (electrons[0] - electrons[1]) / len(atoms)
    return tuple((moments.round(6) * (-1 if moments.sum() < -1e-9 else 1) + 0.0).tolist())


def _ask_for_order(atoms: Atoms, moments: np.ndarray) -> bool:
    if atoms.pbc.any():
        return bool(moments.any())
    vectors = moments.reshape(len(atoms), -1)
    strong = vectors[np.linalg.norm(vectors, axis=1) > _LEAST_OPPOSED]
    return bool((strong @ strong.T < 0).any())


def _along_one_axis(moments: np.ndarray) -> np.ndarray:
    if not np.isfinite(moments).all():
        raise InputError("The initial magnetic moments are not finite")
    if moments.ndim == 1:
        return moments.astype(float)
    lengths = np.linalg.norm(moments, axis=1)
    along = moments @ moments[lengths.argmax()] / (lengths.max() or 1.0)
    if not np.allclose(np.abs(along), lengths, atol=1e-3):
        raise InputError(
            "The initial magnetic moments do not lie along one axis, and electrons here are only up or down: "
            "give one number for each atom, or set unrestricted=False"
        )
    return along
