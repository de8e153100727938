"""Bring imported orbitals to the structure and the settings of a run."""

from __future__ import annotations

import warnings

import numpy as np
from ase.units import Bohr

from qmcforce import meanfield
from qmcforce.errors import InputError, QMCWarning
from qmcforce.exchange.sources import STRUCTURE_ADVICE
from qmcforce.realspace.parameters import DETERMINANT_ANSATZES, Orbitals
from qmcforce.realspace.state.frame import dragged, rebased
from qmcforce.realspace.state.snapshot import Snapshot, twist_setting
from qmcforce.runtime.parallel import Team
from qmcforce.settings import Settings
from qmcforce.structure.images import wrapped
from qmcforce.system import System
from qmcforce.system.twists import twist_at

# In bohr. Below the first, two geometries differ by rounding. Beyond the second, by mistake.
_ROUNDING, _MISMATCH = 2e-4, 0.1 / Bohr


def check_fit(last: Snapshot, system: System, settings: Settings, source: str, strict: bool) -> None:
    """`strict` is for the first structure, which should be the one that the orbitals were made for."""
    if not last.has_imported_orbitals:
        return
    if last.twist_setting != twist_setting(settings):
        raise InputError(
            f"The orbitals in {source} belong to the twist {last.twist_setting}, "
            f"not {twist_setting(settings)}: leave twist and twists out"
        )
    if last.parameters.orbitals[0].waves:
        _check_plane_waves(last, system, settings, source)
        return
    distance = last.distance(system)
    if strict and distance > _MISMATCH:
        raise InputError(
            f"The atoms in {source} do not match the structure: an atom or a cell vector is "
            f"{distance * Bohr:.2g} Å away. Order and orientation count. {STRUCTURE_ADVICE}"
        )
    if strict and distance > _ROUNDING:
        warnings.warn(
            f"The positions in {source} differ from the structure's by up to {distance * Bohr:.2g} Å, "
            "so its orbitals are carried over as after a move",
            QMCWarning,
            stacklevel=2,
        )


def _check_plane_waves(last: Snapshot, system: System, settings: Settings, source: str) -> None:
    moves = wrapped(system.positions - last.positions, system.lattice)
    if max(np.abs(moves).max(), last.distance(system)) > _ROUNDING:
        raise InputError(
            f"The plane-wave orbitals in {source} belong to one geometry, and cannot follow the atoms to "
            f"another. {STRUCTURE_ADVICE}; to move atoms, leave wavefunction out"
        )
    is_changed = settings.optimize == "all" or settings.optimize_basis or settings.ansatz != "sd"
    if is_changed or settings.backflow or settings.splines is False:
        raise InputError(
            f"The plane-wave orbitals in {source} are splines that stay as they are: they need ansatz='sd', "
            "optimize='jastrow' or 'none', and no backflow"
        )


def follow(last: Snapshot, system: System, settings: Settings, team: Team) -> Orbitals:
    """The root does the work. A mean field that fails costs a warning, and not the orbitals."""
    if last.parameters.orbitals[0].waves:
        return last.parameters.orbitals[0]
    orbitals, failure = team.on_root(lambda: _followed(last, system, settings))
    if failure:
        warnings.warn(
            "No mean field can guide the imported orbitals, so they optimise more slowly and keep their "
            f"coefficients when atoms move: {failure}",
            QMCWarning,
            stacklevel=2,
        )
    return orbitals


def _followed(last: Snapshot, system: System, settings: Settings) -> tuple[Orbitals, str]:
    (own,), failure = last.parameters.orbitals, ""
    changes_form = settings.optimize in ("all", None) or settings.ansatz not in DETERMINANT_ANSATZES
    if changes_form or last.distance(system) > _ROUNDING or not own.mean_field.is_stand_in:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", QMCWarning)  # they concern a determinant that is not used
                return _guided(last, system, settings.mean_field), ""
        except (InputError, RuntimeError, np.linalg.LinAlgError) as error:
            failure = str(error)
    return own if last.is_at(system) else dragged(
        own, system, last.wrapping_phases(system, own.twist)[0]
    ), failure


def _guided(last: Snapshot, system: System, functional: str) -> Orbitals:
    (own,) = last.parameters.orbitals
    if own.mean_field.is_stand_in or last.mean_field != functional:
        before = last.system()
        own = rebased(own, meanfield.solve(before, functional, twist_at(before, own.twist).kpoint))
    if last.is_at(system):
        return own
    field = meanfield.solve(system, functional, twist_at(system, own.twist).kpoint, own.mean_field)
    return last.carried_orbitals(own, field, system)
