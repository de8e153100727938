"""How much the forces heat the nuclei, beyond what the integrator allows for."""

from __future__ import annotations

import math
import os

import numpy as np
from ase import units

from qmcforce.analysis.series import Series
from qmcforce.store.run_reader import RecordedRun, read_run

_NEEDED = ("step", "positions", "energy", "forces", "forces_error", "compensated_work")
_CHUNK_FRAMES = 1000
# The energy's noise cancels between steps, so single steps would overstate the error of the mean.
_MOST_STRETCHES = 64


def stray_heating(path: str | os.PathLike[str], run: RecordedRun) -> Series | None:
    """For equal stretches of a `langevin2` run, the rise in kelvin that their work would sustain.

    A force that is the slope of the energy does no net work, and noise does a known amount. What is left,
    less what the integrator has made up, must leave through the friction. The thermostat's own randomness
    is not in this balance, so it shows a fault sooner than the temperature does.
    Returns None if nothing moves or nothing damps.
    """
    if run.frame_count < 2 or run.header["options"]["temperature_K"] == 0:
        return None
    chunks = (
        slice(first, min(first + _CHUNK_FRAMES + 1, run.frame_count))
        for first in range(0, run.frame_count - 1, _CHUNK_FRAMES)
    )
    balances = [_balance(read_run(path, _NEEDED, rows, skip_damaged=True)) for rows in chunks]
    steps, work, cooling = np.hstack(balances)
    if not cooling.any():
        return None
    length = math.ceil(len(work) / _MOST_STRETCHES)
    starts = np.arange(len(work) % length, len(work), length)
    return Series(steps[starts].astype(int), np.add.reduceat(work, starts) / (length * cooling.mean()))


def _balance(run: RecordedRun) -> np.ndarray:
    """Three rows: each step, and in eV its stray work and what the friction takes for each kelvin."""
    frames, options = run.frames, run.header["options"]
    timestep, kT = options["timestep_fs"] * units.fs, options["temperature_K"] * units.kB
    forces, moves = frames["forces"], np.diff(frames["positions"], axis=0)
    errors, free = frames.get("forces_error", np.zeros_like(forces))[:-1], moves != 0
    from_noise = free * (timestep * errors) ** 2 / (2 * run.atoms.get_masses()[:, None])
    # This is the diagonal of the integrator's u.
    damping = free * np.tanh(options["friction_per_fs"] * options["timestep_fs"] / 2) + from_noise / (2 * kT)
    work = (forces[1:] + forces[:-1]) / 2 * moves - from_noise / (1 + damping)
    cooling = 2 * units.kB * damping / (1 + damping) ** 2
    stray = work.sum(axis=(1, 2)) + np.diff(frames["energy"])
    if "compensated_work" in frames:
        stray -= np.nan_to_num(frames["compensated_work"][1:])
    # Across lost frames the work is not known.
    return np.array([frames["step"][:-1], stray, cooling.sum(axis=(1, 2))])[:, np.diff(frames["step"]) == 1]
