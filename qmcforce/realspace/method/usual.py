"""What is optimised if the user does not say."""

from __future__ import annotations

from dataclasses import replace

from qmcforce.meanfield.models import has_periodic_dft
from qmcforce.meanfield.response.cell_term import SMALL_GAP
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.vmc.response_scope import (
    can_respond,
    has_exact_cell_response,
    has_whole_forces,
    needs_response,
)
from qmcforce.settings import Settings
from qmcforce.system import System

# In hartree. An arbitrary filling of a degenerate shell costs four electrons about this much each. Its
# Coulomb energy falls with the side of the cell, and is shared by all.
_COST_OF_OPEN_SHELL, _TOLERATED_COST = 0.01, 5e-4


def usual_optimisation(system: System, settings: Settings, start: Parameters, carried: bool) -> str:
    """Frozen orbitals with their response give a force that is a function of position, and so cannot heat.

    They are taken in a cell wherever that response is exact, unless optimised orbitals are at hand, or the
    first mean field leaves it open which orbitals to fill.
    """
    if settings.measure_gap or settings.promotion or start.orbitals[0].waves:
        return "jastrow" if settings.jastrow else "none"
    # A projected energy needs the orbitals' response, which is exact for frozen ones alone.
    frozen = replace(settings, optimize="none")
    if settings.estimator == "unbiased" and not system.periodic and _is_plain(settings) and _is_bare(start):
        is_whole = needs_response(system, frozen, start) and can_respond(system, frozen, start)
        return "jastrow" if is_whole else "all"
    if not (
        _could_respond(system, settings)
        and has_exact_cell_response(system, settings, start)
        and _is_bare(start)
    ):
        return "all"
    is_settled = (
        carried or settings.is_grand_canonical or _cost_of_open_shells(system, start) < _TOLERATED_COST
    )
    return "jastrow" if is_settled else "all"


def may_keep_symmetry(system: System, settings: Settings, carried: Parameters | None) -> bool:
    """Whether the wavefunction at one twist can stand for its images. Their own must be known without it."""
    if settings.optimize is None:
        is_frozen = settings.measure_gap or bool(settings.promotion) or _could_respond(system, settings)
    else:
        is_frozen = settings.optimize != "all" and settings.ansatz == "sd"
    return (
        is_frozen
        and not (settings.jastrow_per_atom or isinstance(system.twist_down, tuple))
        and (carried is None or _is_bare(carried))
    )


def _could_respond(system: System, settings: Settings) -> bool:
    is_wanted = has_whole_forces(settings) and settings.orbital_response
    return _is_plain(settings) and is_wanted and has_periodic_dft(system, settings.mean_field)


def _is_plain(settings: Settings) -> bool:
    return settings.ansatz == "sd" and settings.jastrow and not settings.optimize_basis


def _is_bare(parameters: Parameters) -> bool:
    return all(own.untouched and own.form is None and own.basis is None for own in parameters.orbitals)


def _cost_of_open_shells(system: System, start: Parameters) -> float:
    """For each electron."""
    share = 0.0
    for own in start.orbitals:
        spins = zip(own.mean_field.by_spin(), own.electrons or (system.n_up, system.n_down), strict=False)
        share += own.weight * any(
            (field.levels[n : n + 1] - field.levels[n - 1] < SMALL_GAP).any() for field, n in spins
        )
    return share * _COST_OF_OPEN_SHELL * (4 / system.n_electrons) ** (4 / 3)
