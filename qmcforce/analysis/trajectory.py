"""The thermal averages of a run file."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

import numpy as np

from qmcforce.analysis.heating import stray_heating
from qmcforce.analysis.pairs import PairCorrelation, hydrogen_partners, pair_correlations
from qmcforce.analysis.series import Average, Series, average, drifts, equilibration_length
from qmcforce.errors import InputError
from qmcforce.store.run_reader import RecordedRun, read_run

THERMAL_METHODS = ("langevin2", "langevin1", "pioud")
LONGEST_BOND = 1.0  # Å
# Between two and three vibrations of H2, which a chance encounter does not outlast.
MOLECULE_LIFETIME_FS = 20.0
# Neighbouring steps have nearly the same structure, so a long run loses little by this.
_MOST_STRUCTURES = 4000
_RECORDED = (
    "temperature_K",
    "energy",
    "kinetic_energy",
    "primitive_kinetic_energy",
    "pressure",
    "parameter_work",
    "compensated_work",
    "difference_force",
    "volume",
    "density_g_cm3",
    "enthalpy",
)
_CORRECTIONS = ("finite_size_energy", "finite_size_pressure")
# The quantities that decide the cut, and are tested for drift.
WATCHED = ("temperature_K", "energy", "pressure", "density_g_cm3", "molecular_fraction")


@dataclass(frozen=True, eq=False)
class Analysis:
    """See docs/reference/results.md for the names of the quantities, which are in ASE's units."""

    # The first step that counts.
    equilibration: int
    averages: dict[str, Average]
    # For each quantity, its steps and its values, equilibration included.
    series: dict[str, Series]
    pair_correlations: dict[str, PairCorrelation]
    # The quantities that still drift after the cut.
    drifting: list[str]


def analyse(
    path: str | os.PathLike[str], *, equilibration: int | None = None, longest_bond: float = LONGEST_BOND
) -> Analysis:
    """Average a run of `qmcforce md`, which may still be going, from step `equilibration` (automatic) on."""
    run = read_run(path, ["step", "stress", *_RECORDED, *_CORRECTIONS], skip_damaged=True)
    method = run.header["method"]
    if method not in THERMAL_METHODS:
        raise InputError(f"{path} is a {method} run, which has no thermal averages")
    if not len(recorded := run.frames.get("step", np.zeros(0))):
        raise InputError(f"{path} has no whole frames" if run.lost else f"{path} has no frames yet")
    if equilibration is not None and equilibration not in range(recorded[-1] + 1):
        raise InputError(
            f"equilibration must be one of the steps of {path}, 0 to {recorded[-1]}, not {equilibration}"
        )
    if not longest_bond > 0:
        raise InputError(f"longest_bond must be positive, not {longest_bond}")
    structures, cells = _structures(path, run)
    series = _thermodynamics(run) | _molecules(run, structures, cells, longest_bond)
    # The impulses of a reference are not in the frames, and the balance knows no work of the cell.
    if (
        method == "langevin2"
        and not {"reference", "pressure_GPa"} & set(run.header["options"])
        and (heating := stray_heating(path, run))
    ):
        series["stray_heating_K"] = heating
    watched = {name: series[name] for name in WATCHED if name in series}
    if equilibration is None:
        equilibration = max(int(steps[equilibration_length(values)]) for steps, values in watched.values())
    return Analysis(
        equilibration,
        {name: average(own.since(equilibration)) for name, own in series.items()},
        series,
        pair_correlations(run.atoms, structures.since(equilibration), cells and cells.since(equilibration)),
        [name for name, own in watched.items() if drifts(own.since(equilibration))],
    )


def _structures(path: str | os.PathLike[str], run: RecordedRun) -> tuple[Series, Series | None]:
    """The positions whose distribution is the most exact, as (frames, beads, N, 3), and any moving cell."""
    name = {"langevin2": "whole_step_positions", "pioud": "bead_positions"}.get(
        run.header["method"], "positions"
    )
    rows = slice(0, run.frame_count, math.ceil(run.frame_count / _MOST_STRUCTURES))
    cell = "whole_step_cell" if name == "whole_step_positions" else "cell"
    frames = read_run(path, ["step", name, cell], rows, skip_damaged=True).frames
    steps, positions = frames["step"], frames[name]
    cells = Series(steps, frames[cell]) if "pressure_GPa" in run.header["options"] else None
    return Series(steps, positions.reshape(len(positions), -1, *positions.shape[-2:])), cells


def _thermodynamics(run: RecordedRun) -> dict[str, Series]:
    frames = run.frames
    values = {name: frames[name] for name in (*_RECORDED, *_CORRECTIONS) if name in frames}
    if "kinetic_energy" in values:
        values["total_energy"] = values["energy"] + values["kinetic_energy"]
    else:
        del values["temperature_K"]  # without momenta it is the thermostat's setting, not a measurement
    if "pressure" in values:
        values["electronic_pressure"] = -frames["stress"][:, :3].mean(axis=1)
        values["nuclear_pressure"] = values["pressure"] - values["electronic_pressure"]
    for name in ("energy", "pressure"):
        if name in values and f"finite_size_{name}" in values:
            values[f"corrected_{name}"] = values[name] + values[f"finite_size_{name}"]
    if "enthalpy" in values and "finite_size_energy" in values:
        values["corrected_enthalpy"] = values["enthalpy"] + values["finite_size_energy"]
    # A run that was resumed by a later version can lack a quantity in its early frames.
    return {
        name: Series(frames["step"][known], column[known])
        for name, column in values.items()
        if (known := np.isfinite(column)).any()
    }


def _molecules(
    run: RecordedRun, structures: Series, cells: Series | None, longest_bond: float
) -> dict[str, Series]:
    if np.count_nonzero(run.atoms.numbers == 1) < 2:
        return {}
    steps, partners = (
        structures.steps,
        hydrogen_partners(run.atoms, structures.values, longest_bond, cells and cells.values),
    )
    series = {"molecular_fraction": Series(steps, (partners >= 0).mean(axis=(1, 2)))}
    if timestep := run.header["options"].get("timestep_fs"):
        stride = np.diff(steps).min() if len(steps) > 1 else 1
        lag = math.ceil((MOLECULE_LIFETIME_FS - 1e-9) / (stride * timestep))
        if lag < len(steps):
            lasting = (partners[lag:] >= 0) & (partners[lag:] == partners[:-lag])
            # Lost frames stretch the lag across them.
            spans = steps[lag:] - steps[:-lag]
            even = spans == spans.min()
            series["lasting_molecular_fraction"] = Series(steps[lag:][even], lasting.mean(axis=(1, 2))[even])
    return series
