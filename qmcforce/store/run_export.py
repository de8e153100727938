"""The frames of a run file as extended XYZ."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.extxyz import write_extxyz

from qmcforce.errors import InputError, RunError
from qmcforce.store.run_reader import iterate_frames, read_run

_RESULTS = ("energy", "forces", "stress")
_PER_ATOM = ("momenta", "forces_error", "whole_step_positions")
_PER_FRAME = (
    "step",
    "time_fs",
    "temperature_K",
    "energy_error",
    "stress_error",
    "samples",
    "forces_approximation",
    "finite_size_energy",
    "finite_size_pressure",
)


def export_frames(
    run: str | os.PathLike[str], output: str | os.PathLike[str], *, relaxed: bool = False
) -> int:
    """Write every evaluated geometry, or with `relaxed` the estimate of the minimum. Returns how many."""
    target = Path(output).resolve()
    structures = _relaxed(run) if relaxed else _evaluated(run)
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        file = draft.open("x")
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from None
    written = 0
    try:
        with file:
            for atoms in structures:
                write_extxyz(file, [atoms])
                written += 1
        if not written:
            raise InputError(f"{run} has no frames yet")
        draft.replace(target)
    except OSError as error:
        raise RunError(f"cannot write {output}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
    return written


def _evaluated(path: str | os.PathLike[str]) -> Iterator[Atoms]:
    template = read_run(path, names=()).atoms
    for frame in iterate_frames(path):
        if "bead_positions" not in frame:
            yield _structure(template, frame)
            continue
        # No force was computed at the centroid, so each bead is a structure of its own.
        for bead in range(len(frame["bead_positions"])):
            own = {name[5:]: values[bead] for name, values in frame.items() if name.startswith("bead_")}
            common = ("cell", "step", "time_fs", "forces_approximation")
            atoms = _structure(template, {name: frame[name] for name in common if name in frame} | own)
            atoms.info["bead"] = bead
            yield atoms


def _relaxed(path: str | os.PathLike[str]) -> Iterator[Atoms]:
    run = read_run(path)
    if run.header["method"] != "relax":
        raise InputError(f"{path} is a {run.header['method']} run; only a relaxation has a relaxed structure")
    if run.frame_count:
        last = {name: values[-1] for name, values in run.frames.items()}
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
    if results := {name: frame[name] for name in _RESULTS if name in frame}:
        atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms
