"""Which runs need the response term, and which can have it."""

from __future__ import annotations

import numpy as np

from qmcforce.estimates.estimate import Columns
from qmcforce.meanfield.models import has_periodic_dft
from qmcforce.meanfield.response.base import MeanFieldResponse
from qmcforce.meanfield.response.cell_term import CellResponse
from qmcforce.meanfield.response.equations import is_supported
from qmcforce.meanfield.response.term import ModelResponse, OrbitalResponse
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.response_sums import FEWEST_SAMPLES, Responding, ResponseSums
from qmcforce.realspace.vmc.sum_rules import rigid_noise
from qmcforce.realspace.vmc.tally import ForceTerm
from qmcforce.runtime.parallel import Team
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import twist_at


class FollowingOrbitals:
    """The term of the forces that is due to orbitals which follow a mean field, where it can be had.

    Frozen orbitals need it for an unbiased force. For optimised ones its mean is zero at the minimum, but it
    cancels the first-order error of orbitals that lag behind the nuclei, and most of the noise in ⟨dE_L⟩.
    """

    def __init__(
        self, system: System, settings: Settings, parameters: Parameters, threads: int, team: Team
    ) -> None:
        self._needed, self._pooled = (
            needs_response(system, settings, parameters),
            settings.method in ("lrdmc", "dmc"),
        )
        of_predictor = settings.optimize == "all" and _can_follow_predictor(system, settings, parameters)
        responding = of_predictor or (self._needed and can_respond(system, settings, parameters))
        # The equations of many twists would not fit in memory together, and the ranks take those in turn.
        is_alone = len(parameters.orbitals) == 1

        def response(own: Orbitals) -> MeanFieldResponse:
            if system.periodic:
                kpoint = twist_at(system, own.twist).kpoint
                return CellResponse(
                    system.with_electrons(own.electrons),
                    own.mean_field,
                    kpoint,
                    threads,
                    of_predictor,
                    is_alone,
                    team if is_alone else None,
                    settings.mean_field,
                )
            if of_predictor:
                return ModelResponse(system, own.mean_field, threads)
            return OrbitalResponse(system, settings.mean_field, own.mean_field, threads)

        self._responses = [response(own) for own in parameters.orbitals] if responding else []

    @property
    def force_terms(self) -> list[ForceTerm]:
        return [self._sums] if self.is_included else []

    @property
    def is_included(self) -> bool:
        return bool(self._responses) and not any(own.failure for own in self._responses)

    @property
    def failure(self) -> str:
        """Why the term is missing where it is needed."""
        return max((own.failure for own in self._responses if self._needed), default="")

    @property
    def right_hand_sides(self) -> int:
        return sum(own.right_hand_sides for own in self._responses)

    @property
    def omissions(self) -> tuple[str, ...]:
        if self._needed and not self.is_included:
            return ("frozen-orbitals",)
        return tuple(dict.fromkeys(label for own in self._responses for label in own.omissions))

    def _sums(self, sampler: Sampler, columns: Columns) -> ResponseSums:
        model = sampler.model
        twists = [
            Responding(
                own.weight,
                response,
                response.rotations,
                model.to_functions(own),
                _coefficients(own, model.system),
            )
            for own, response in zip(sampler.parameters.orbitals, self._responses, strict=True)
        ]
        return ResponseSums(
            twists, columns, sampler.threads, sampler.team.size, rigid_noise(model.system), self._pooled
        )


def needs_response(system: System, settings: Settings, parameters: Parameters) -> bool:
    """Whether the energy can change to first order as the orbitals follow the nuclei."""
    if parameters.orbitals[0].waves:
        return True
    if settings.estimator == "unbiased" and is_exactly_projected(system, parameters):
        return False
    untouched = all(orbitals.untouched for orbitals in parameters.orbitals)
    bare_hartree_fock = untouched and settings.mean_field.lower() == "hf" and not settings.jastrow
    bare_hartree_fock &= settings.estimator != "unbiased"
    lone_atom = len(system.symbols) == 1 and not system.periodic
    return not (settings.optimize == "all" or bare_hartree_fock or lone_atom or _is_full(system, parameters))


def is_exactly_projected(system: System, parameters: Parameters) -> bool:
    """Whether Ψ has no node and no phase and localises no pseudopotential, so that any would do."""
    counts = [own.electrons or (system.n_up, system.n_down) for own in parameters.orbitals]
    is_twisted = any(any(own.twist) for own in parameters.orbitals)
    is_lowest = not system.imported or all(own.untouched for own in parameters.orbitals)
    return np.max(counts) <= 1 and is_lowest and not (is_twisted or system.ecp)


def has_whole_forces(settings: Settings) -> bool:
    """Whether the method's forces are meant to be the slopes of its energy."""
    return settings.method == "vmc" or settings.estimator == "unbiased"


def can_respond(system: System, settings: Settings, parameters: Parameters) -> bool:
    if system.periodic:
        has_equations = has_exact_cell_response(system, settings, parameters)
    else:
        has_equations = is_supported(settings.mean_field)
    return (
        has_equations
        and _is_wanted(settings, parameters)
        and all(own.form is None and own.untouched for own in parameters.orbitals)
    )


def has_exact_cell_response(system: System, settings: Settings, parameters: Parameters) -> bool:
    ions = (system.with_electrons(own.electrons) for own in parameters.orbitals)
    is_closed = system.is_unrestricted or all(own.n_up == own.n_down for own in ions)
    return has_periodic_dft(system, settings.mean_field) and is_closed


def _can_follow_predictor(system: System, settings: Settings, parameters: Parameters) -> bool:
    return (
        (has_periodic_dft(system, settings.mean_field) if system.periodic else len(system.symbols) > 1)
        and _is_wanted(settings, parameters)
        and not _is_full(system, parameters)
        and not any(own.mean_field.is_stand_in for own in parameters.orbitals)
    )


def _is_wanted(settings: Settings, parameters: Parameters) -> bool:
    return (
        settings.orbital_response
        and settings.compute_forces
        and has_whole_forces(settings)
        and (settings.samples is None or settings.samples >= FEWEST_SAMPLES * len(parameters.orbitals))
    )


def _is_full(system: System, parameters: Parameters) -> bool:
    usual = system.n_up, system.n_down
    return all(
        set(own.electrons or usual) <= {0, len(own.mean_field.by_spin()[0].levels)}
        for own in parameters.orbitals
    )


def _coefficients(orbitals: Orbitals, system: System) -> np.ndarray:
    field = orbitals.mean_field
    form = orbitals.form_or_default(system.n_up, system.n_down)
    by_spin = form.tables(np.eye(len(field.levels), dtype=field.orbitals.dtype)).by_function
    return by_spin[:1] if np.array_equal(*by_spin) else by_spin
