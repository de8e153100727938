"""Which runs need the response term, and which can have it."""

from __future__ import annotations

from qmcforce.estimates.estimate import Columns
from qmcforce.meanfield.driver import has_periodic_lda
from qmcforce.meanfield.response.cell_term import CellResponse
from qmcforce.meanfield.response.equations import is_supported
from qmcforce.meanfield.response.term import OrbitalResponse
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.response_sums import FEWEST_SAMPLES, Responding, ResponseSums
from qmcforce.realspace.vmc.tally import ForceTerm
from qmcforce.runtime.parallel import Team
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import twist_at


class FrozenOrbitals:
    """The term of the forces that is due to orbitals which follow a mean field, where it can be had."""

    def __init__(
        self, system: System, settings: Settings, parameters: Parameters, team: Team, threads: int
    ) -> None:
        self._needed = needs_response(system, settings, parameters)
        self._responses: list[OrbitalResponse | CellResponse] = [
            CellResponse(system, own.mean_field, twist_at(system, own.twist).kpoint, team, threads)
            if system.periodic
            else OrbitalResponse(system, settings.mean_field, own.mean_field, team, threads)
            for own in (
                parameters.orbitals if self._needed and can_respond(system, settings, parameters) else ()
            )
        ]

    @property
    def force_terms(self) -> list[ForceTerm]:
        return [self._sums] if self._responses else []

    @property
    def failure(self) -> str:
        return max((own.failure for own in self._responses), default="")

    @property
    def right_hand_sides(self) -> int:
        return sum(own.right_hand_sides for own in self._responses)

    @property
    def omissions(self) -> tuple[str, ...]:
        if self._needed and (self.failure or not self._responses):
            return ("frozen-orbitals",)
        return tuple(dict.fromkeys(label for own in self._responses for label in own.omissions))

    def _sums(self, sampler: Sampler, columns: Columns) -> ResponseSums:
        twists = [
            Responding(own.weight, response, response.rotations, sampler.model.to_functions(own))
            for own, response in zip(sampler.parameters.orbitals, self._responses, strict=True)
        ]
        return ResponseSums(twists, columns, sampler.threads)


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
    if system.periodic:
        has_equations = has_periodic_lda(system, settings.mean_field) and system.n_up == system.n_down
    else:
        has_equations = is_supported(settings.mean_field)
    return (
        has_equations
        and settings.orbital_response
        and settings.compute_forces
        and settings.method == "vmc"
        and (settings.samples is None or settings.samples >= FEWEST_SAMPLES * len(parameters.orbitals))
        and all(own.form is None and own.untouched for own in parameters.orbitals)
    )
