"""What is optimised if the user does not say."""

from __future__ import annotations

from qmcforce.meanfield.response.cell_term import SMALL_GAP
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.vmc.response_scope import has_exact_cell_response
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
    is_plain = settings.ansatz == "sd" and settings.jastrow and not settings.optimize_basis
    responds = (
        settings.method == "vmc" and settings.orbital_response and has_exact_cell_response(system, settings)
    )
    is_bare = all(own.untouched and own.form is None and own.basis is None for own in start.orbitals)
    if not (is_plain and responds and is_bare):
        return "all"
    return "jastrow" if carried or _cost_of_open_shells(system, start) < _TOLERATED_COST else "all"


def _cost_of_open_shells(system: System, start: Parameters) -> float:
    """For each electron."""
    n = system.n_up
    share = sum(
        own.weight
        for own in start.orbitals
        if (own.mean_field.levels[n : n + 1] - own.mean_field.levels[n - 1] < SMALL_GAP).any()
    )
    return share * _COST_OF_OPEN_SHELL * (4 / system.n_electrons) ** (4 / 3)
