"""The geometries that a run evaluated, as ASE's structures with their results."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from qmcforce.dynamics._extra_results import EXTRA_RESULTS, TWIST_FORCES
from qmcforce.errors import InputError
from qmcforce.store import run_labels
from qmcforce.store.run_layout import without_blanks
from qmcforce.store.run_reader import iterate_frames, read_run

_RESULTS = ("energy", "forces", "stress")
_PER_ATOM = ("momenta", "forces_error", "whole_step_positions", TWIST_FORCES)
_PER_FRAME = (
    "frame",
    "step",
    "time_fs",
    "temperature_K",
    "energy_error",
    "free_energy_error",
    "stress_error",
    "samples",
    "energy_approximation",
    "forces_approximation",
    *(name for name in EXTRA_RESULTS if name not in _PER_ATOM),
)
_SHARED = ("cell", "step", "time_fs", "energy_approximation", "forces_approximation")
_AT_PRESSURE = ("density_g_cm3", "enthalpy", "whole_step_cell")
_LABELS_OWN = {*_RESULTS, *_PER_FRAME, "free_energy"} - {"step", "time_fs", "temperature_K"}


def evaluated_structures(path: str | os.PathLike[str]) -> Iterator[Atoms]:
    """One for each force calculation."""
    return (structure_of(*pair) for pair in _evaluations(path))


def chosen_geometries(path: str | os.PathLike[str], selection: slice) -> list[Atoms]:
    """Some of the `evaluated_structures`, without their results."""
    count = sum(1 for _ in _evaluations(path))
    chosen = range(count)[selection]
    if not chosen:
        raise InputError(f"no frame of {path} is selected: it has {count}, counted from 0")
    found = {}
    for index, (template, frame) in enumerate(_evaluations(path)):
        if index in chosen:
            kept = ("positions", "cell", "step", "time_fs", "bead")
            found[index] = structure_of(template, {name: frame[name] for name in kept if name in frame})
    return [found[index] for index in chosen]


def structure_of(template: Atoms, frame: dict[str, Any]) -> Atoms:
    atoms, filled = template.copy(), without_blanks(frame)
    frame = {name: value for name, value in frame.items() if name not in EXTRA_RESULTS} | filled
    atoms.positions, atoms.cell.array[:] = frame["positions"], frame["cell"]
    atoms.arrays.pop("momenta", None)
    for name in _PER_ATOM:
        if name in frame:
            atoms.set_array(name, frame[name])
    for name in (*_PER_FRAME, "bead", "image"):
        if name in frame and not (isinstance(frame[name], str) and not frame[name]):
            atoms.info[name] = frame[name] if np.ndim(frame[name]) else frame[name].item()
    atoms.info |= {name: np.ravel(frame[name]).squeeze()[()] for name in _AT_PRESSURE if name in frame}
    # Only hot electrons have a free energy of their own, and their forces are its slope.
    names = (*_RESULTS, *["free_energy"] * ("free_energy_error" in frame))
    if results := {name: frame[name] for name in names if name in frame}:
        atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def _evaluations(path: str | os.PathLike[str]) -> Iterator[tuple[Atoms, dict[str, Any]]]:
    run = read_run(path, [])
    if run.header["method"] == run_labels.METHOD:
        for row in run_labels.read_labels(path)[0]:
            atoms = run_labels.atoms_of(row)
            # The input may be an earlier export, whose errors and remarks are not those of these labels.
            atoms.info = {key: value for key, value in atoms.info.items() if key not in _LABELS_OWN}
            yield atoms, row
        return
    template = run.atoms
    for frame in iterate_frames(path):
        if "image_positions" in frame:
            yield from ((template, own) for own in _images(frame))
            continue
        if "bead_positions" not in frame:
            yield template, frame
            continue
        # No force was computed at the centroid, so each bead is a structure of its own.
        shared = {name: frame[name] for name in _SHARED if name in frame}
        for bead in np.arange(len(frame["bead_positions"])):
            own = {name[5:]: values[bead] for name, values in frame.items() if name.startswith("bead_")}
            yield template, shared | own | {"bead": bead}


def _images(frame: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The points that a step of a path or of vibrations evaluated. The other rows are blank."""
    shared = {name: frame[name] for name in _SHARED if name in frame}
    for image in np.flatnonzero(np.isfinite(frame["image_positions"]).all(axis=(1, 2))):
        own = {name[6:]: values[image] for name, values in frame.items() if name.startswith("image_")}
        yield shared | own | {"image": image}
