"""The report on a file from `qmcforce run --output` `QMC.save` or `solve`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from qmcforce.analysis import Average
from qmcforce.analysis.snapshots import FrozenFrame, snapshot_averages
from qmcforce.estimates.extrapolation import intercept_coefficients
from qmcforce.estimates.summary import results_table, solution_table
from qmcforce.report import advice, plots
from qmcforce.report.content import Plot, Report, settings_table, structure_table
from qmcforce.report.quantities import correction_tables
from qmcforce.settings import Settings
from qmcforce.store.tree import Tree

# For each kind of step, the power of it in which the error is linear, and that axis.
_STEPS = {
    "lattice_spacing_bohr": (2, "Lattice spacing squared (bohr²)"),
    "dmc_timestep_au": (1, "Time step (atomic units)"),
    "afqmc_timestep_au": (1, "Time step (atomic units)"),
}
_WALK_CURVES = (
    ("Population", "It should stay level once it has grown. For DMQMC this is the last loop.", "Walkers"),
    ("Shift", "In FCIQMC it should scatter about the result, which is the dashed line.", "Shift (eV)"),
    ("Projected energy", "Single steps, which should settle about the dashed line.", "Energy (eV)"),
)


def describe(contents: Tree) -> Report:
    from qmcforce.engine import is_sound  # late, because it brings every method

    settings, results = contents["settings"], contents["results"]
    inputs = [settings_table("Settings", settings | {"seed": contents["seed"]})]
    if contents["atoms"] is None or not results:
        return Report("A saved wavefunction", "It holds no results.", inputs=inputs)
    atoms = Atoms(**contents["atoms"])
    diagnostics = {
        name: f"{value:.4g}" if isinstance(value, float) else value
        for name, value in contents["diagnostics"].items()
    }
    warnings = advice.about_evaluations([advice.with_force_error(results)], settings)
    if not is_sound(contents["wavefunction"]):
        warnings.insert(
            0, "These results are wrong, through a fault of the version that made them. Run it again."
        )
    if not diagnostics.get("optimisation_converged", True):
        warnings.append("The optimisation gave up early. Start from this file, as --wavefunction, to go on.")
    return Report(
        f"{atoms.get_chemical_formula()}: one geometry",
        "The run is finished.",
        warnings + advice.about_setup(atoms, settings),
        [
            results_table(
                atoms, results, Settings.create(**settings), contents["seed"], contents["diagnostics"]
            ),
            *correction_tables(snapshot_averages([FrozenFrame(0, atoms, results)])[1], counted=False),
        ],
        _history(contents.get("history") or {}, results) + _extrapolation(results),
        [*inputs, structure_table(atoms), settings_table("Diagnostics", diagnostics)],
    )


def describe_solution(contents: Tree) -> Report:
    """For a file from `solve`."""
    settings, results, title = contents["settings"], contents["results"], f"{contents['source']}: its energy"
    inputs = [settings_table("Settings", settings | {"seed": contents["seed"]})]
    if not results:
        return Report(title, "The run is going, or was killed. It has no results yet.", inputs=inputs)
    return Report(
        title,
        "The run is finished.",
        advice.about_evaluations([results], settings),
        [solution_table(contents["source"], settings["method"], results)],
        _history(contents["history"], results) + _extrapolation(results),
        [*inputs, settings_table("Diagnostics", contents["diagnostics"])],
    )


def _history(history: Mapping[str, Any], results: Mapping[str, Any]) -> list[Plot]:
    found = []
    optimisation, blocking = history.get("optimisation"), history.get("blocking")
    if optimisation is not None and len(optimisation):
        steps, (energies, errors, variances) = np.arange(len(optimisation)), optimisation.T
        found += [
            plots.curve(
                "Optimisation",
                "The energy should fall and then stay level. The dashed line is the final result.",
                ("Step", "Energy (eV)"),
                *(steps, energies, errors),
                level=results["energy"],
            ),
            plots.curve(
                "Variance",
                "It would be zero for the exact wavefunction.",
                ("Step", "Variance of the local energy (eV²)"),
                *(steps, variances),
            ),
        ]
    if (walk := history.get("walk")) is not None and len(walk):
        found += _walk(walk, results)
    if blocking is not None and len(blocking):
        found.append(plots.blocking(blocking, "Samples", results["energy_error"]))
    return found


def _walk(curve: np.ndarray, results: Mapping[str, Any]) -> list[Plot]:
    """Of walkers on determinants. CCMC has no shift."""
    time, found = "Imaginary time (inverse energy)", []
    for column, (title, caption, label) in enumerate(_WALK_CURVES, 1):
        if len(known := curve[np.isfinite(curve[:, column])]):
            level, scale = (None, "log") if column == 1 else (results["energy"], "linear")
            found.append(
                plots.curve(
                    title,
                    caption,
                    (time, label),
                    known[:, 0],
                    known[:, column],
                    level=level,
                    scales=("linear", scale),
                )
            )
    if np.size(results["ladder_walkers"]) > 1:
        points = (results[f"ladder_{name}"] for name in ("walkers", "energies", "energies_error"))
        caption = "The energy should level off as the population grows. The last point is the result."
        found.append(
            plots.curve(
                "Ladder of populations",
                caption,
                ("Walkers", "Energy (eV)"),
                *points,
                scales=("log", "linear"),
            )
        )
    return found


def _extrapolation(results: Mapping[str, Any]) -> list[Plot]:
    for name, (power, label) in _STEPS.items():
        if np.size(results.get(name, ())) > 1:
            scales, energies = results[name] ** power, results["step_energies"]
            # The fitted curve at x is the intercept of the same points, shifted by x.
            anchors = -scales.max() * np.arange(3)
            fit = np.polyfit(anchors, [intercept_coefficients(scales - x) @ energies for x in anchors], 2)
            points = np.array([energies, results["step_energies_error"]])
            limit = Average(results["energy"], results["energy_error"])
            return [plots.extrapolation(label, scales, points, fit, limit)]
    return []
