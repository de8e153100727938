"""Which runs need the response term, and which can have it."""

from __future__ import annotations

from qmcforce.estimates.estimate import Columns
from qmcforce.meanfield.response.equations import is_supported
from qmcforce.meanfield.response.term import OrbitalResponse
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.response_sums import FEWEST_SAMPLES, ResponseSums
from qmcforce.realspace.vmc.tally import ForceTerm
from qmcforce.runtime.parallel import Team
from qmcforce.settings import Settings
from qmcforce.system import System


class FrozenOrbitals:
    """The term of the forces that is due to orbitals which follow a mean field, where it can be had."""

    def __init__(
        self, system: System, settings: Settings, parameters: Parameters, team: Team, threads: int
    ) -> None:
        self._needed, self._response = needs_response(system, settings, parameters), None
        if self._needed and can_respond(system, settings, parameters):
            field = parameters.orbitals[0].mean_field
            self._response = OrbitalResponse(system, settings.mean_field, field, team, threads)

    @property
    def force_terms(self) -> list[ForceTerm]:
        return [self._sums] if self._response else []

    @property
    def failure(self) -> str:
        return self._response.failure if self._response else ""

    @property
    def right_hand_sides(self) -> int:
        return self._response.right_hand_sides if self._response else 0

    @property
    def biases_forces(self) -> bool:
        return self._needed and (self._response is None or bool(self.failure))

    def _sums(self, sampler: Sampler, columns: Columns) -> ResponseSums:
        assert self._response is not None
        to_functions = sampler.model.to_functions(sampler.parameters.orbitals[0])
        return ResponseSums(self._response, self._response.rotations, to_functions, columns, sampler.threads)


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
