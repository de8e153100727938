"""Which runs need the response term, and which can have it."""

from __future__ import annotations

from qmcforce.meanfield.response.equations import is_supported
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.vmc.response_sums import FEWEST_SAMPLES
from qmcforce.settings import Settings
from qmcforce.system import System


def needs_response(system: System, settings: Settings, parameters: Parameters) -> bool:
    """Whether the energy can change to first order as the orbitals follow the nuclei."""
    untouched = all(orbitals.untouched for orbitals in parameters.orbitals)
    bare_hartree_fock = untouched and settings.mean_field.lower() == "hf" and not settings.jastrow
    lone_atom = len(system.symbols) == 1 and not system.periodic
    no_empty_orbital = all(
        {system.n_up, system.n_down} <= {0, len(orbitals.mean_field.levels)}
        for orbitals in parameters.orbitals
    )
    return not (settings.optimize == "all" or bare_hartree_fock or lone_atom or no_empty_orbital)


def can_respond(system: System, settings: Settings, parameters: Parameters) -> bool:
    orbitals = parameters.orbitals[0]
    return (
        settings.orbital_response
        and settings.compute_forces
        and settings.method == "vmc"
        and (settings.samples is None or settings.samples >= FEWEST_SAMPLES)
        and not system.periodic
        and orbitals.form is None
        and orbitals.untouched
        and is_supported(settings.mean_field)
    )
