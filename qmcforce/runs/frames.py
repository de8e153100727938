"""What every frame of a run holds, and its line in the log."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms, units

Frame = dict[str, Any]


def common_frame(dynamics: Any, atoms: Atoms) -> Frame:
    frame: Frame = {
        "step": dynamics.nsteps,
        "positions": atoms.get_positions(),
        "cell": atoms.cell.array.copy(),
    }
    # Covariances would outweigh all the rest by a factor of 3N.
    return frame | {
        name: value for name, value in dynamics.results.items() if not name.endswith("covariance")
    }


def with_pressure(frame: Frame, atoms: Atoms, kinetic_energy: float) -> Frame:
    if "stress" not in frame or atoms.cell.rank < 3 or not atoms.pbc.all():
        return frame
    return frame | {"pressure": 2 * kinetic_energy / (3 * atoms.get_volume()) - np.mean(frame["stress"][:3])}


def status_of(frame: Frame, steps: int) -> str:
    parts = [f"step {frame['step']}/{steps}"]
    if "temperature_K" in frame:
        parts.append(f"T {frame['temperature_K']:.0f} K" + ("" if "momenta" in frame else " (set)"))
    error = f" ± {frame['energy_error']:.3f}" if "energy_error" in frame else ""
    parts.append(f"E {frame['energy']:.3f}{error} eV")
    if "pressure" in frame:
        parts.append(f"P {frame['pressure'] / units.GPa:.2f} GPa")
    if "density_g_cm3" in frame:
        parts.append(f"{frame['density_g_cm3']:.4f} g/cm³")
    if "residual_force" in frame:
        parts.append(f"force {frame['residual_force']:.3f} ± {frame['residual_force_error']:.3f} eV/Å")
    if "frequencies_error" in frame:
        parts.append(f"largest error of a frequency {frame['frequencies_error'].max():.0f} cm⁻¹")
    return ", ".join(parts)


def diagnostics_of(calculators: list[Any], per_bead: bool) -> Frame:
    reports = [getattr(calculator, "diagnostics", {}) for calculator in calculators]
    found: Frame = {}
    for name in dict.fromkeys(name for report in reports for name in report):
        values = [report.get(name) for report in reports]
        if any(isinstance(value, str) for value in values):
            column = np.array([str(value or "").encode() for value in values])
        else:
            column = np.array([np.nan if value is None else value for value in values], dtype=float)
        found[f"diagnostics.{name}"] = column if per_bead else column[0]
    return found
