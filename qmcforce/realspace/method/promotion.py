"""The optical gap of a cell, from the singlet in which one electron has gone from one band to another.

See Foulkes et al., RMP 73, 33 (2001), Sec. VI. The orbitals and the Jastrow factor stay those of the
ground state, and the twist is the one at which the mean field has the two bands closest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase.units import Hartree

from qmcforce.errors import InputError
from qmcforce.estimates.goal import Goal
from qmcforce.realspace.method.gap import Measurer
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.settings import Settings
from qmcforce.structure.images import measure_of
from qmcforce.system import System
from qmcforce.wavefunctions.forms.multideterminant import Multideterminant

_OPEN_WIDTH = 5.0  # in bohr: about how far electrons spread across a sheet or a wire


def check_promotion(system: System, settings: Settings) -> None:
    if settings.promotion is None:
        return
    if not system.periodic:
        raise InputError("promotion is for cells. For a molecule, set state=1")
    if system.imported:
        raise InputError("promotion needs the empty bands of a mean field, and imported orbitals have none")
    if system.n_up != system.n_down or settings.is_grand_canonical:
        raise InputError(
            "promotion makes a singlet of a closed shell, with the same electrons at every twist"
        )
    _check_bands(settings.promotion, system.n_up, system.mol.nao)


def optical_gap(
    system: System,
    settings: Settings,
    parameters: Parameters,
    ensembles: Sequence[Ensemble],
    measure: Measurer,
) -> dict[str, float]:
    """The results, in eV."""
    assert settings.promotion is not None and system.lattice is not None
    n, levels = system.n_up, [own.mean_field.levels for own in parameters.orbitals]
    _check_bands(settings.promotion, n, min(map(len, levels)))
    source, target = n - 1 - settings.promotion[0], n + settings.promotion[1]
    twist = int(np.argmin([own[target] - own[source] for own in levels]))
    ground = replace(parameters.orbitals[twist], weight=1.0)
    # The sum needs the determinants' own values, which this factor keeps within the range of numbers.
    scale = np.sqrt(np.e * measure_of(system.lattice) * _OPEN_WIDTH ** (3 - system.dimensions) / n)
    used = scale * np.eye(len(levels[twist]), dtype=ground.mean_field.orbitals.dtype)[:, [*range(n), target]]
    strings = np.array([np.where(np.arange(n) == source, n, np.arange(n)), np.arange(n)])
    promoted = ground.with_form(Multideterminant((used,), strings, strings[::-1], np.full(2, 0.5**0.5)))
    error = settings.target_gap_error / Hartree / np.sqrt(2)
    goal = replace(Goal.from_settings(settings, 1), with_forces=False, force_error=np.inf, energy_error=error)
    lower, upper = (
        measure(
            parameters.with_orbitals([own]),
            replace(ensembles[twist], electrons=ensembles[twist].electrons.copy()),
            goal,
        )
        for own in (ground, promoted)
    )
    results = {
        "optical_gap": upper.value - lower.value,
        "optical_gap_error": np.hypot(upper.error, lower.error),
        "mean_field_optical_gap": levels[twist][target] - levels[twist][source],
    }
    return {name: float(value * Hartree) for name, value in results.items()}


def _check_bands(promotion: tuple[int, int], filled: int, size: int) -> None:
    if promotion[0] >= filled or promotion[1] >= size - filled:
        raise InputError(
            f"promotion={promotion} counts from 0 away from the gap, and there are only {filled} filled "
            f"bands and {size - filled} empty ones"
        )
