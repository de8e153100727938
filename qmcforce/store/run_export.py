"""The frames of a run file as extended XYZ."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.extxyz import write_extxyz

from qmcforce.errors import InputError, RunError
from qmcforce.runtime.files import replacing_text
from qmcforce.store import run_labels
from qmcforce.store.run_reader import RecordedRun, iterate_frames, read_run

_RESULTS = ("energy", "forces", "stress")
_PER_ATOM = ("momenta", "forces_error", "whole_step_positions")
_PER_FRAME = (
    "frame",
    "step",
    "time_fs",
    "temperature_K",
    "energy_error",
    "stress_error",
    "samples",
    "energy_approximation",
    "forces_approximation",
    "finite_size_energy",
    "finite_size_pressure",
)
_AT_PRESSURE = ("density_g_cm3", "enthalpy", "whole_step_cell")
_LABELS_OWN = {*_RESULTS, *_PER_FRAME, "free_energy"} - {"step", "time_fs", "temperature_K"}


def export_frames(
    run: str | os.PathLike[str], output: str | os.PathLike[str], *, relaxed: bool = False
) -> int:
    """Write every evaluated geometry, or with `relaxed` the estimate of the minimum. Returns how many.

    If frames are damaged, the others are written, and then a RunError says so.
    """
    recorded, written = read_run(run, ["step"], skip_damaged=True), 0
    with replacing_text(output) as file:
        for atoms in _relaxed(run, recorded) if relaxed else _evaluated(run, recorded):
            file.write(_extended_xyz(atoms))
            written += 1
        if not written:
            raise InputError(f"{run} has no whole frames" if recorded.lost else f"{run} has no frames yet")
    if recorded.lost and not relaxed:
        raise RunError(
            f"{output} is incomplete: it has {written} structures, "
            f"but lacks the {len(recorded.lost)} damaged frames of {run}"
        )
    return written


def _extended_xyz(atoms: Atoms) -> str:
    """ASE's text, with all the digits in place of the eight decimals that it gives to each atom."""
    text = io.StringIO()
    write_extxyz(text, [atoms])
    count, comment, *lines = text.getvalue().removesuffix("\n").split("\n")
    rows = [line.split() for line in lines]
    exact = atoms.arrays | (atoms.calc.results if atoms.calc else {}) | {"pos": atoms.positions}
    first = 0
    for name, kind, width in re.findall(r"(\w+):([SRIL]):(\d+)", comment.split("Properties=")[1].split()[0]):
        if kind == "R":
            for row, values in zip(rows, exact[name].reshape(len(atoms), -1).tolist(), strict=True):
                row[first : first + int(width)] = (f"{value!r:>23}" for value in values)
        first += int(width)
    return "\n".join([count, comment, *map(" ".join, rows), ""])


def _evaluated(path: str | os.PathLike[str], run: RecordedRun) -> Iterator[Atoms]:
    if run.header["method"] == run_labels.METHOD:
        for row in run_labels.read_labels(path)[0]:
            atoms = run_labels.atoms_of(row)
            # The input may be an earlier export, whose errors and remarks are not those of these labels.
            atoms.info = {key: value for key, value in atoms.info.items() if key not in _LABELS_OWN}
            yield _structure(atoms, row)
        return
    template = run.atoms
    for frame in iterate_frames(path):
        if "bead_positions" not in frame:
            yield _structure(template, frame)
            continue
        # No force was computed at the centroid, so each bead is a structure of its own.
        for bead in range(len(frame["bead_positions"])):
            own = {name[5:]: values[bead] for name, values in frame.items() if name.startswith("bead_")}
            common = ("cell", "step", "time_fs", "energy_approximation", "forces_approximation")
            atoms = _structure(template, {name: frame[name] for name in common if name in frame} | own)
            atoms.info["bead"] = bead
            yield atoms


def _relaxed(path: str | os.PathLike[str], run: RecordedRun) -> Iterator[Atoms]:
    if run.header["method"] != "relax":
        raise InputError(f"{path} is a {run.header['method']} run; only a relaxation has a relaxed structure")
    if run.frame_count:
        frames = read_run(path, rows=slice(run.frame_count - 1, run.frame_count)).frames
        last = {name: values[0] for name, values in frames.items()}
        atoms = _structure(run.atoms, {"positions": last["minimum_positions"], "cell": last["minimum_cell"]})
        atoms.set_array("positions_error", last["minimum_positions_error"])
        atoms.info["converged"] = bool(last["converged"])
        if last["minimum_cell_error"].any():
            atoms.info["cell_error"] = last["minimum_cell_error"].ravel()
        yield atoms


def _structure(template: Atoms, frame: dict[str, Any]) -> Atoms:
    atoms = template.copy()
    atoms.positions, atoms.cell.array[:] = frame["positions"], frame["cell"]
    atoms.arrays.pop("momenta", None)
    for name in _PER_ATOM:
        if name in frame:
            atoms.set_array(name, frame[name])
    for name in _PER_FRAME:
        if name in frame and not (isinstance(frame[name], str) and not frame[name]):
            atoms.info[name] = frame[name] if np.ndim(frame[name]) else frame[name].item()
    atoms.info |= {name: np.ravel(frame[name]).squeeze()[()] for name in _AT_PRESSURE if name in frame}
    if results := {name: frame[name] for name in _RESULTS if name in frame}:
        atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms
