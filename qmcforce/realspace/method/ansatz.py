"""Give a wavefunction the form of Φ that the settings ask for."""

from __future__ import annotations

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
from ase.units import Bohr

from qmcforce.errors import InputError, QMCWarning
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.settings import ANSATZ_SETTINGS, Settings
from qmcforce.structure.images import pair_distances
from qmcforce.system import System
from qmcforce.wavefunctions.forms.conversion import convert, overlap_of, restricted
from qmcforce.wavefunctions.forms.form import Target
from qmcforce.wavefunctions.forms.frames import leading_directions, symmetric_form
from qmcforce.wavefunctions.forms.pairing import Pairing, Restriction

_LEAST_QUIET_OVERLAP = 0.9


class Ansatz(NamedTuple):
    family: Target
    limited_rank: bool = False  # by `molecular_orbitals`
    imported: bool = False  # it is taken as it comes, since nothing can be converted into it


ANSATZES = {
    "sd": Ansatz(Target()),
    "agp": Ansatz(Target(paired=True)),
    "agpn": Ansatz(Target(paired=True), limited_rank=True),
    "pfaffian": Ansatz(Target(paired=True, triplets=True)),
    "pfn": Ansatz(Target(paired=True, triplets=True), limited_rank=True),
    "multideterminant": Ansatz(Target(), imported=True),
}


def ansatz_setting(settings: Settings) -> str:
    """Equal for two runs if the first one's optimum is the second one's too."""
    return " ".join(str(value) for name in ANSATZ_SETTINGS if (value := getattr(settings, name)))


def target_of(system: System, settings: Settings) -> Target:
    """Refuses what cannot work."""
    name, count, n_up, size = settings.ansatz, settings.molecular_orbitals, system.n_up, system.mol.nao
    target = ANSATZES[name].family
    if target.paired and system.n_electrons == 1:
        raise InputError(f"ansatz={name!r} pairs electrons, and there is only one: use 'sd'")
    if target.paired and not target.triplets and system.n_down == 0:
        raise InputError(
            f"ansatz={name!r} pairs opposite spins, and spin={n_up} has none: use 'pfaffian' or 'sd'"
        )
    if count is not None and not n_up <= count <= size:
        raise InputError(
            f"molecular_orbitals={count} must be at least the {n_up} electrons of one spin, "
            f"and at most the {size} basis functions"
        )
    if (per_atom := settings.embedded_orbitals) and np.minimum(
        system.functions_by_atom, per_atom
    ).sum() < n_up:
        raise InputError(
            f"embedded_orbitals={per_atom} on each atom cannot hold {n_up} electrons of one spin"
        )
    return (
        target._replace(molecular_orbitals=count or min(2 * n_up, size))
        if ANSATZES[name].limited_rank
        else target
    )


def in_ansatz(
    parameters: Parameters, system: System, settings: Settings, same_as_last: bool
) -> tuple[Parameters, float]:
    """Also returns the least overlap, over the twists, of the new Φ with the old.

    `same_as_last` says that the form has been carried from a run with these settings.
    """
    target, converted, overlaps = target_of(system, settings), [], []
    for old in parameters.orbitals:
        form, overlap = old.form_or_default(system.n_up, system.n_down), 1.0
        if ANSATZES[settings.ansatz].imported:
            if form.determinant_ansatz != settings.ansatz:
                raise InputError(
                    f"ansatz={settings.ansatz!r} needs a wavefunction with determinants, at a nearby geometry"
                )
        elif form.family != target:
            form, overlap = convert(form, target, old.mean_field.levels)
        if settings.pairing_cutoff or settings.embedded_orbitals:
            assert isinstance(form, Pairing)
            form, whole = restricted(form, _restriction(form, old, system, settings)), form
            overlap *= 1.0 if same_as_last and old.form else overlap_of(form, whole)
            old = old.with_form(form)
        converted.append(dataclasses.replace(old, form=form if old.form or target.paired else None))
        overlaps.append(overlap)
    if min(overlaps) < _LEAST_QUIET_OVERLAP:
        warnings.warn(
            f"In this ansatz the wavefunction has an overlap of only {min(overlaps):.2f} with the one given, "
            "so expect a higher energy",
            QMCWarning,
            stacklevel=2,
        )
    return dataclasses.replace(parameters, orbitals=tuple(converted)), min(overlaps)


def _restriction(pairing: Pairing, orbitals: Orbitals, system: System, settings: Settings) -> Restriction:
    """Among Löwdin's functions, or each atom's geminal embedded orbitals (JCP 152, 204121, Sec. III I)."""
    local, sizes = (
        symmetric_form(orbitals.mean_field.orbitals, orbitals.mean_field.overlap),
        system.functions_by_atom,
    )
    functions = local.conj().T
    if settings.embedded_orbitals:
        used = local @ np.hstack([*np.split(pairing.matrix, 2), pairing.unpaired])
        by_atom = np.split(used, np.cumsum(sizes)[:-1])
        functions = functions @ scipy.linalg.block_diag(
            *(leading_directions(own, settings.embedded_orbitals) for own in by_atom)
        )
        sizes = np.minimum(sizes, settings.embedded_orbitals)
    distances = pair_distances(system.positions, system.lattice) * Bohr
    atoms = np.repeat(np.arange(len(sizes)), sizes)
    return Restriction(functions, distances[atoms[:, None], atoms] <= (settings.pairing_cutoff or np.inf))
