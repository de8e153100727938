"""The wavefunction and walkers with which a geometry begins: fresh, or carried from the last one."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qmcforce import meanfield
from qmcforce.errors import QMCWarning
from qmcforce.meanfield import MeanField
from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.record import OptimisationRecord
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.realspace.state.following import follow
from qmcforce.realspace.state.snapshot import Snapshot, twist_setting
from qmcforce.runtime.parallel import Team
from qmcforce.seams import Run
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import Twist, resolve_twists, twist_at
from qmcforce.wavefunctions.jastrow.factor import JastrowFactor


@dataclass(frozen=True, eq=False)
class Start:
    parameters: Parameters
    ensembles: list[Ensemble]
    carried: bool


def can_carry(last: Snapshot, system: System, settings: Settings) -> bool:
    same_source = last.has_imported_orbitals or last.mean_field == settings.mean_field
    return same_source and last.twist_setting == twist_setting(settings) and last.is_near(system)


def without_runaways(last: Snapshot | None, run: Run) -> Snapshot | None:
    """Drop what was optimised on walkers that had lost their digits, but for imported orbitals."""
    if last is None or last.is_sound:
        return last
    warnings.warn(
        f"The walkers in {run.origin.name} had run away from the cell, as they could in early versions. "
        "Results stored with them are wrong, and the wavefunction is made anew",
        QMCWarning,
        stacklevel=2,
    )
    if not last.has_imported_orbitals:
        return None
    bare = replace(last.parameters, jastrow=JastrowFactor.absent(last.parameters.jastrow.elements))
    return replace(last, parameters=bare, ensembles=[], optimisation=OptimisationRecord(), curvature=None)


def warn_if_left_behind(last: Snapshot | None, system: System, run: Run) -> None:
    """Orbitals that the user supplied are not dropped in silence."""
    if last is None or can_carry(last, system, run.settings):
        return
    if run.origin.requested or last.has_imported_orbitals:
        warnings.warn(
            f"The orbitals in {run.origin.name} belong to a distant geometry, or another twist or "
            "mean field, so only its Jastrow factor can be used",
            QMCWarning,
            stacklevel=2,
        )


def choose_twists(system: System, settings: Settings, last: Snapshot | None) -> list[Twist]:
    """Along a trajectory the fractions stay as they were, as the stress assumes."""
    if last is not None and can_carry(last, system, settings):
        return [twist_at(system, own.twist, own.weight) for own in last.parameters.orbitals]
    return resolve_twists(system, settings)


def start(
    model: Model,
    settings: Settings,
    twists: Sequence[Twist],
    last: Snapshot | None,
    threads: int,
    rng: np.random.Generator,
    team: Team,
) -> Start:
    """After a jump in geometry only the Jastrow factor is kept, since it is shared by element."""
    system = model.system
    if (
        last is not None
        and last.cell_is_near(system)
        and last.parameters.jastrow.present
        and settings.jastrow
    ):
        jastrow = last.parameters.jastrow.fitted_to(model.lattice)
    else:
        jastrow = model.starting_jastrow(settings.jastrow)
    if last is None or not can_carry(last, system, settings):
        fields = _solve(system, settings.mean_field, twists, [None] * len(twists), team)
        orbitals = tuple(
            Orbitals(t.fractional, t.weight, field) for t, field in zip(twists, fields, strict=True)
        )
        return Start(
            Parameters(jastrow, orbitals), [Ensemble.scattered(system, threads, rng) for _ in twists], False
        )
    orbitals = last.parameters.orbitals
    if last.has_imported_orbitals:
        orbitals = (follow(last, system, settings, team),)
    elif not last.is_at(system):
        fields = _solve(system, settings.mean_field, twists, [own.mean_field for own in orbitals], team)
        orbitals = tuple(
            last.carried_orbitals(old, new, system) for old, new in zip(orbitals, fields, strict=True)
        )
    ensembles = last.warped_ensembles(model) or [Ensemble.scattered(system, threads, rng)]
    # Ranks on different processors could round differently, and must hold the same wavefunction.
    return Start(Parameters(jastrow, team.broadcast(orbitals)), ensembles, bool(last.ensembles))


def _solve(
    system: System, functional: str, twists: Sequence[Twist], previous: Sequence[MeanField | None], team: Team
) -> list[MeanField]:
    """The ranks share the work. All learn of every result, warning and refusal."""

    def solve(
        twist: Twist, start: MeanField | None, helpers: Team
    ) -> tuple[MeanField, list[tuple[str, type[Warning]]]]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            field = meanfield.solve(system, functional, twist.kpoint, start, helpers)
        return field, [(str(warning.message), warning.category) for warning in caught]

    solved = team.share_out([partial(solve, *own) for own in zip(twists, previous, strict=True)])
    for message, category in dict.fromkeys(note for _, notes in solved for note in notes):
        warnings.warn(message, category, stacklevel=2)
    return [field for field, _ in solved]
