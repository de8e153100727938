"""What one file gives to an extrapolation over sizes, and whether several are of the same state."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.formula import Formula

from qmcforce.analysis.corrections import averaged, with_corrected
from qmcforce.analysis.motion import has_fixed_atoms
from qmcforce.analysis.series import Average
from qmcforce.analysis.snapshots import FrozenFrame, read_snapshots, snapshot_averages
from qmcforce.analysis.trajectory import analyse
from qmcforce.errors import InputError
from qmcforce.settings import DECLARATIONS
from qmcforce.store.run_reader import read_run
from qmcforce.store.tree import Tree

QUANTITIES = ("energy", "corrected_energy", "pressure", "corrected_pressure")
# The settings that change the limit itself. Twists and sampling may differ from size to size.
_METHOD = (
    "method",
    "basis",
    "ecp",
    "mean_field",
    "ansatz",
    "jastrow",
    "jastrow_per_atom",
    "optimize",
    "optimize_basis",
    "lattice_spacing_bohr",
    "dmc_timestep_au",
    "determinant_locality",
)
# Older files lack these.
_OF_ORBITAL_METHODS = (
    "trial",
    "constraint",
    "afqmc_timestep_au",
    "excitation_level",
    "electronic_temperature_K",
)
# This moves the pressure of dense hydrogen by about 0.1%.
_VOLUME_TOLERANCE = 4e-4


@dataclass(frozen=True)
class Size:
    """The `averages` over `frames` structures of `count` atoms. Energies are per atom."""

    path: str
    count: int
    frames: int
    averages: dict[str, Average]


class StatePoint(NamedTuple):
    volume: float  # per atom
    temperature_K: float | None
    # What else must be equal, under the name that a message gives it.
    traits: dict[str, Any]
    twist_corrected: bool
    warnings: list[str]


class _Reading(NamedTuple):
    structures: list[Atoms]
    frames: int
    settings: Tree
    averages: dict[str, Average]
    temperature_K: float | None
    beads: int
    # The atoms whose 3/2 kT the averages do not hold.
    at_rest: int
    warnings: list[str]


def read_size(path: str, equilibration: int | None, temperature_K: float | None) -> tuple[Size, StatePoint]:
    """Every atom gets its 3/2 kT and kT/V, whether or not the run held its centre of mass."""
    if stored := read_snapshots(path):
        own = _from_snapshots(path, *stored, temperature_K)
    else:
        own = _from_dynamics(path, equilibration, temperature_K)
    atoms, count = own.structures[0], len(own.structures[0])
    if not atoms.pbc.all():
        raise InputError(f"{path} is not a periodic cell, so it has no limit of large size")
    volumes = np.array([structure.get_volume() for structure in own.structures])
    if np.ptp(volumes) > _VOLUME_TOLERANCE * volumes.mean():
        raise InputError(f"the frames of {path} differ in density, so they are not one state point")
    volume, thermal = float(volumes.mean()), own.at_rest * units.kB * (own.temperature_K or 0.0)
    averages = {}
    for name in QUANTITIES:
        if mean := own.averages.get(name):
            shift, unit = (1.5 * thermal, count) if name.endswith("energy") else (thermal / volume, 1)
            averages[name] = replace(mean, value=mean.value + shift).in_units(unit)
    traits = {
        "composition": Formula.from_dict(Counter(sorted(atoms.symbols))).reduce()[0].format("hill"),
        "number of beads": own.beads,
        **({"mean mass": round(float(atoms.get_masses().mean()), 3)} if own.beads > 1 else {}),
        **{f"setting {name}": own.settings[name] for name in _METHOD if name in own.settings},
        **{
            f"setting {name}": own.settings.get(name, DECLARATIONS[name].default)
            for name in _OF_ORBITAL_METHODS
        },
        "setting backflow": own.settings.get("backflow", False),
        # The automatic one was once stored by its name.
        "setting force_estimator": own.settings.get("force_estimator")
        or ("unbiased" if own.settings.get("method") == "reptation" else "reynolds"),
    }
    twist_corrected = "twist_correction_energy" in own.averages
    state = StatePoint(volume / count, own.temperature_K, traits, twist_corrected, own.warnings)
    return Size(path, count, own.frames, averages), state


def check_one_state_point(sizes: Sequence[Size], states: Sequence[StatePoint]) -> None:
    first = states[0]
    for size, state in zip(sizes[1:], states[1:], strict=True):
        both = f"{sizes[0].path} and {size.path} differ in their"
        # An older file lacks the settings that came later.
        for name in (name for name in first.traits if name in state.traits):
            if not np.array_equal(first.traits[name], state.traits[name]):
                raise InputError(f"{both} {name}: {first.traits[name]} and {state.traits[name]}")
        if abs(state.volume / first.volume - 1) > _VOLUME_TOLERANCE:
            raise InputError(f"{both} density: {first.volume:.5g} and {state.volume:.5g} Å³ per atom")
        if None in (temperatures := [first.temperature_K, state.temperature_K]) and any(temperatures):
            raise InputError(f"{both} temperature: only dynamics records one, so give that of the others")
        if len(set(temperatures)) > 1:
            raise InputError(f"{both} temperature: {first.temperature_K} and {state.temperature_K} K")


def _from_snapshots(
    path: str, snapshots: list[FrozenFrame], settings: Mapping[str, Any], temperature_K: float | None
) -> _Reading:
    averages, structures = snapshot_averages(snapshots)[1], [snapshot.atoms for snapshot in snapshots]
    notes = []
    if len(snapshots) == 1:
        notes.append(f"{path} is one structure, so its error bars leave out how those of a liquid differ.")
    elif not averages["energy"].reliable:
        notes.append(f"{path} has too few independent frames to trust its error bars.")
    return _Reading(
        structures, len(structures), dict(settings), averages, temperature_K, 1, len(structures[0]), notes
    )


def _from_dynamics(path: str, equilibration: int | None, temperature_K: float | None) -> _Reading:
    run = read_run(path, [], skip_damaged=True)
    atoms, options = run.atoms, run.header["options"]
    if "pressure_GPa" in options:
        raise InputError(f"{path} was run at constant pressure; an extrapolation needs runs at one density")
    if has_fixed_atoms(atoms):
        raise InputError(f"{path} has fixed atoms, so it is not a sample of the bulk")
    analysis = analyse(path, equilibration=equilibration)
    if temperature_K not in (None, options["temperature_K"]):
        raise InputError(f"{path} was run at {options['temperature_K']:g} K, not at {temperature_K:g} K")
    beads, series = options.get("beads", 1), dict(analysis.series)
    # Classical kinetic energy is known exactly. A ring's is measured, less that of a held centre of mass.
    if beads > 1:
        series["energy"], at_rest = series["total_energy"], int(options["fixcm"] or bool(atoms.constraints))
    else:
        at_rest = len(atoms)
        if "pressure" in series:
            series["pressure"] = series["electronic_pressure"]
    averages = averaged(with_corrected(series, len(atoms)), analysis.equilibration, len(atoms))
    notes = [f"{path} may not be in equilibrium."] * bool(analysis.drifting)
    if not all(averages[name].reliable for name in QUANTITIES if name in averages):
        notes.append(f"{path} is too short to trust its error bars.")
    frames = len(series["energy"].since(analysis.equilibration))
    return _Reading(
        [atoms], frames, run.header["settings"], averages, options["temperature_K"], beads, at_rest, notes
    )
