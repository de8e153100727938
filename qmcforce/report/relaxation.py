"""The results, plots and warnings of a relaxation."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from qmcforce.analysis import Average
from qmcforce.report import plots
from qmcforce.report.content import Report, Rows, Table
from qmcforce.store.run_reader import read_run


def fill(report: Report, path: str) -> None:
    run = read_run(path, skip_damaged=True)
    frames, last = run.frames, {name: values[-1] for name, values in run.frames.items()}
    force = Average(last["residual_force"], last["residual_force_error"])
    if not last["converged"]:
        advice = " Raise --steps and add --resume." if run.closed else ""
        report.warnings.insert(0, f"The relaxation has not converged, so this is no minimum yet.{advice}")
    outcome = [("Converged", "yes" if last["converged"] else "no"), ("Largest force", f"{force} eV/Å")]
    positions = _vectors(run.atoms.symbols, last["minimum_positions"], last["minimum_positions_error"])
    report.results += [
        Table("Outcome", outcome),
        Table("Estimate of the minimum (Å)", positions, ["", *"xyz"]),
    ]
    if run.header["options"].get("pressure_GPa") is not None:
        cell = _vectors("abc", last["minimum_cell"], last["minimum_cell_error"])
        report.results.append(Table("Its cell (Å)", cell, ["", *"xyz"]))
    report.plots += [
        plots.curve(
            "Energy",
            "The last points are a cloud around the minimum, and lie a little above it.",
            ("Step", "Energy (eV)"),
            *(frames["step"], frames["energy"], frames.get("energy_error")),
        ),
        plots.curve(
            "Largest force",
            "The dashed line is the fmax that the run began with.",
            ("Step", "Force (eV/Å)"),
            *(frames["step"], frames["residual_force"], frames["residual_force_error"]),
            level=run.header["options"]["fmax"],
            scales=("linear", "log"),
        ),
    ]


def _vectors(labels: Iterable[str], values: np.ndarray, errors: np.ndarray) -> Rows:
    return [
        [label, *map(str, map(Average, row, row_errors))]
        for label, row, row_errors in zip(labels, values, errors, strict=True)
    ]
