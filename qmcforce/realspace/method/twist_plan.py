"""Which twists are sampled, with how many electrons, and what is added to their mean."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.units import Hartree

from qmcforce.errors import InputError, QMCWarning
from qmcforce.estimates.estimate import Estimate
from qmcforce.estimates.results import as_exact_results
from qmcforce.estimates.slopes import Slopes
from qmcforce.meanfield.driver import SMEARINGS
from qmcforce.meanfield.zone.average import is_corrected, mean_counts, zone_average
from qmcforce.meanfield.zone.filling import fermi_level, whole_filling
from qmcforce.meanfield.zone.model import has_plane_wave_lda
from qmcforce.realspace.hamiltonian.ewald import nuclear_repulsion
from qmcforce.realspace.method.starting import solve_mean_fields
from qmcforce.runtime.parallel import Team
from qmcforce.seams import Run
from qmcforce.settings import Settings
from qmcforce.structure.images import periodic_strains
from qmcforce.system import System
from qmcforce.system.symmetry import Symmetry
from qmcforce.system.twists import Twist, grid, grid_symmetry
from qmcforce.wavefunctions.lattice import make_lattice


def check_twists(system: System, settings: Settings) -> None:
    if settings.twist_correction and not system.periodic:
        raise InputError("twist_correction needs a periodic cell, and this is a molecule")
    if system.dimensions in (1, 2) and (settings.twist_correction or settings.is_grand_canonical):
        raise InputError(
            "Grand-canonical twists and the twist correction need a cell that repeats in all three "
            "directions: a slab or a wire has no background to make up its charge"
        )
    if (settings.twist_correction or settings.dense_twists) and not has_plane_wave_lda(system):
        raise InputError(
            "The twist correction needs a cell of H and He, since no other has a fast enough LDA"
        )
    if settings.is_grand_canonical and settings.ansatz != "sd":
        raise InputError(
            f"Grand-canonical twists fill the mean field's levels, so they need ansatz='sd', "
            f"not {settings.ansatz!r}"
        )


@dataclass(frozen=True, eq=False)
class TwistPlan:
    system: System
    twists: list[Twist]  # those that have electrons
    counts: tuple[float, float]  # of each spin, on average
    symmetry: Symmetry | None
    unsampled: Slopes  # of the twists without electrons, and the grand potential's term
    correction: Slopes | None = None
    omissions: tuple[str, ...] = ()
    filling: dict[str, Any] | None = None  # results

    @property
    def added(self) -> Slopes:
        return Slopes.total([self.unsampled, *([self.correction] if self.correction else [])])

    def completed(self, sampled: Estimate, team: Team) -> Estimate:
        if self.symmetry and sampled.columns.n_slopes:
            sampled = replace(
                sampled,
                gradient=sampled.gradient.times(self.symmetry.mean_of_gradients, team),
                strain=sampled.strain.times(self.symmetry.mean_of_strains, team),
            )
        if self.system.lattice is not None and self.system.dimensions < 3 and sampled.columns.n_slopes:
            sampled = replace(
                sampled, strain=sampled.strain.times(periodic_strains(self.system.lattice), team)
            )
        return sampled.plus(self.added)

    def results(self, with_forces: bool) -> dict[str, Any]:
        added = as_exact_results(self.correction, self.system.volume, with_forces) if self.correction else {}
        return {f"twist_correction_{name}": value for name, value in added.items()} | (self.filling or {})


def plan_twists(system: System, twists: list[Twist], may_reduce: bool, run: Run) -> TwistPlan:
    settings, symmetry = run.settings, None
    if settings.twists and settings.twist_symmetry and may_reduce:
        symmetry = grid_symmetry(system, settings.twists)
        twists = grid(system, settings.twists, symmetry)
    nothing = Slopes(0.0, np.zeros_like(system.positions), np.zeros(6))
    plan = TwistPlan(system, twists, (system.n_up, system.n_down), symmetry, nothing)
    corrects, counts = is_corrected(system, settings), mean_counts(system, settings)
    if not (corrects or settings.is_grand_canonical):
        return plan
    if not has_plane_wave_lda(system):
        return _filled(plan, counts, *_neutral_levels(system, twists, counts, run), corrects)
    with zone_average(system, settings, run.team, run.threads) as zone:
        if settings.is_grand_canonical:
            plan = _filled(plan, counts, zone.levels(twists), zone.fermi_levels, corrects)
        if not corrects:
            return plan
        excess = zone.excess_over(plan.twists)
    surplus = _surplus(plan.twists, counts) @ zone.fermi_levels if settings.is_grand_canonical else 0.0
    correction = excess._replace(energy=excess.energy + float(surplus))
    return replace(plan, correction=run.team.broadcast(_symmetrised(correction, symmetry)))


def _neutral_levels(
    system: System, twists: Sequence[Twist], counts: Sequence[float], run: Run
) -> tuple[np.ndarray, list[float]]:
    """Those of each twist's own LDA, and their Fermi levels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QMCWarning)  # they concern determinants that are not used
        fields = solve_mean_fields(system, "lda", [(twist, None) for twist in twists], run.team)
    size, weights = min(len(field.levels) for field in fields), np.array([twist.weight for twist in twists])
    levels = np.sort([field.levels[:size] for field in fields])
    return levels, [fermi_level(levels, weights, count, SMEARINGS[0]) for count in counts]


def _filled(
    plan: TwistPlan,
    counts: tuple[float, float],
    levels: np.ndarray,
    fermi_levels: Sequence[float],
    corrects: bool,
) -> TwistPlan:
    """The energy is the mean of E − μ (N − N₀), as in Azadi and Foulkes, PRB 100, 245142 (2019)."""
    system, weights = plan.system, np.array([twist.weight for twist in plan.twists])
    up, down = (whole_filling(levels, weights, count).tolist() for count in counts)
    twists = [replace(own, electrons=(up[n], down[n])) for n, own in enumerate(plan.twists)]
    surplus, unsampled = _surplus(twists, counts), plan.unsampled
    if empty := weights[np.equal(up, 0)].sum():
        unsampled = Slopes.total(
            [nuclear_repulsion(make_lattice(system.lattice), system.positions, system.charges)], [empty]
        )
    return replace(
        plan,
        twists=[twist for twist, count in zip(twists, up, strict=True) if count],
        counts=counts,
        unsampled=unsampled._replace(energy=unsampled.energy - float(surplus @ fermi_levels)),
        # The correction's two sides have the same slopes of that term, so it drops out.
        omissions=("fermi-level",) if np.abs(surplus).max() > 1e-9 and not corrects else (),
        filling={"fermi_level": fermi_levels[0] * Hartree, "twist_electrons": np.add(up, down)},
    )


def _surplus(twists: Sequence[Twist], counts: Sequence[float]) -> np.ndarray:
    """Of each spin, on average."""
    return np.array([twist.weight for twist in twists]) @ [twist.electrons for twist in twists] - counts


def _symmetrised(slopes: Slopes, symmetry: Symmetry | None) -> Slopes:
    if symmetry is None:
        return slopes
    gradient = (slopes.gradient.ravel() @ symmetry.mean_of_gradients).reshape(-1, 3)
    return Slopes(slopes.energy, gradient, slopes.strain @ symmetry.mean_of_strains)
