"""From a file of any kind to its report."""

from __future__ import annotations

import h5py

from qmcforce.errors import InputError
from qmcforce.report import advice, beads, dynamics, labels, relaxation, single_point
from qmcforce.report.content import Report, settings_table, structure_table
from qmcforce.runs.catalogue import RUN_KINDS
from qmcforce.store import ipi_file, run_labels, run_layout, wavefunction_file
from qmcforce.store.run_reader import iterate_frames, read_run


def describe(path: str) -> Report:
    kind = _kind(path)
    if kind == wavefunction_file.KIND:
        return single_point.describe(wavefunction_file.read(path))
    if kind in (run_layout.KIND, None):
        return _describe_run(path)
    if kind != ipi_file.KIND:
        raise InputError(f"{path} is a {kind} file, for which there is no report")
    return beads.describe(ipi_file.read(path))


def _kind(path: str) -> str | None:
    """None if it cannot be told. The reader of run files then says why."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            kind = file.attrs.get("kind")
    except OSError:
        return None
    return kind if isinstance(kind, str) else None


def _describe_run(path: str) -> Report:
    run = read_run(path, names=())
    header, method, settings = run.header, run.header["method"], run.header["settings"]
    report = Report(
        "Labelled frames", "The run has ended." if run.closed else "The run is going, or was killed."
    )
    report.inputs = [
        settings_table("Settings", settings),
        settings_table("Run", {"method": method, **header["options"], "seed": header["seed"]}),
    ]
    if method != run_labels.METHOD:
        title = RUN_KINDS[method].title if method in RUN_KINDS else method
        report.title = f"{run.atoms.get_chemical_formula()}: {title}"
        report.inputs.append(structure_table(run.atoms))
    if not run.frame_count:
        report.warnings.append("There are no results yet. The first evaluation takes longer than the rest.")
    elif method == run_labels.METHOD:
        labels.fill(report, path, settings)
    else:
        report.status += f" It has reached step {run.frame_count - 1}."
        # A relaxation sets its own targets, and the errors of a ring are not those of its beads.
        targets = {} if method in ("relax", "pioud") else settings
        evaluations = map(advice.with_force_error, iterate_frames(path, advice.RESULTS_READ))
        report.warnings += advice.about_evaluations(evaluations, targets)
        report.warnings += advice.about_setup(run.atoms, settings)
        if method == "relax":
            relaxation.fill(report, path)
        else:
            dynamics.fill(report, path, run)
    return report
