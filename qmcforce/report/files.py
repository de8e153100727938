"""From a file of any kind to its report."""

from __future__ import annotations

from qmcforce.errors import InputError
from qmcforce.report import advice, beads, dynamics, labels, relaxation, single_point, vibrations
from qmcforce.report.content import Report, settings_table, structure_table
from qmcforce.runs.catalogue import RUN_KINDS
from qmcforce.store import ipi_file, run_labels, run_layout, solution_file, wavefunction_file
from qmcforce.store.run_reader import iterate_frames, read_run
from qmcforce.store.stored_run import kind_of

_SEARCHES = {"relax": relaxation.fill, "path": relaxation.fill_with_path, "vibrations": vibrations.fill}


def describe(path: str) -> Report:
    kind = kind_of(path)
    if kind == wavefunction_file.KIND:
        return single_point.describe(wavefunction_file.read(path))
    if kind == solution_file.KIND:
        return single_point.describe_solution(solution_file.read(path))
    if kind in (run_layout.KIND, None):  # if it cannot be told, the reader of run files says why
        return _describe_run(path)
    if kind != ipi_file.KIND:
        raise InputError(f"{path} is a {kind} file, for which there is no report")
    return beads.describe(ipi_file.read(path))


def _describe_run(path: str) -> Report:
    run = read_run(path, ["step"], skip_damaged=True)
    header, method, settings = run.header, run.header["method"], run.header["settings"]
    report = Report(
        "Labelled frames", "The run has ended." if run.closed else "The run is going, or was killed."
    )
    report.inputs = [
        settings_table("Settings", settings),
        settings_table(
            "Run", {"method": method, **header["options"], "end_positions": None, "seed": header["seed"]}
        ),
    ]
    if method != run_labels.METHOD:
        title = RUN_KINDS[method].title if method in RUN_KINDS else method
        report.title = f"{run.atoms.get_chemical_formula()}: {title}"
        report.inputs.append(structure_table(run.atoms, "Starting structure"))
    if run.lost and len(run.lost) == run.frame_count:
        raise InputError(f"{path} has no whole frames")
    if not run.frame_count:
        report.warnings.append("There are no results yet. The first evaluation takes longer than the rest.")
    elif method == run_labels.METHOD:
        labels.fill(report, path, settings)
    else:
        steps = run.frames["step"]
        report.status += f" It has reached step {steps[-1]}."
        if missing := steps[-1] + 1 - len(steps):
            report.warnings.append(f"{missing} of these steps were lost to damage, and are left out.")
        # A search sets its own targets, and the errors of a ring are not those of its beads.
        targets = {} if method in (*_SEARCHES, "pioud") else settings
        evaluations = map(advice.with_force_error, iterate_frames(path, advice.RESULTS_READ))
        report.warnings += advice.about_evaluations(evaluations, targets)
        report.warnings += advice.about_setup(run.atoms, settings)
        if method in _SEARCHES:
            _SEARCHES[method](report, path)
        else:
            dynamics.fill(report, path, run)
    if run.damage:
        report.warnings.insert(0, f"The file is damaged: {run.damage}.")
    return report
