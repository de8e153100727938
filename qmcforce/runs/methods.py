"""The four ways of moving the nuclei: how each is set up, and what it records in a frame."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.filters import FrechetCellFilter

from qmcforce.dynamics import PIOUD, FirstOrderLangevin, NoisyRelax, SecondOrderLangevin
from qmcforce.errors import InputError
from qmcforce.store.tree import Tree

Frame = dict[str, Any]

_PER_BEAD = ("energy", "energy_error", "forces", "forces_error", "stress", "stress_error")


def make_dynamics(method: str, options: Tree, atoms: Atoms, seed: int) -> Any:
    """`options` are in the units that their names give. Atoms at rest get thermal momenta."""
    if method == "relax":
        pressure = options.get("pressure_GPa")
        if pressure is None:
            return NoisyRelax(atoms)
        if not atoms.pbc.all():
            raise InputError("relaxing at a pressure needs a structure that is periodic in three directions")
        return NoisyRelax(FrechetCellFilter(atoms, scalar_pressure=pressure * units.GPa))
    # A stream apart from any that the calculator derives from the same seed.
    rng = np.random.default_rng([seed, *b"nuclei"])
    common = {"temperature_K": options["temperature_K"], "fixcm": options["fixcm"], "rng": rng}
    if method == "langevin1":
        return FirstOrderLangevin(atoms, options["step"], **common)
    timestep = options["timestep_fs"] * units.fs
    common["friction"] = options["friction_per_fs"] / units.fs
    dynamics: Any
    if method == "pioud":
        dynamics = PIOUD(atoms, timestep, beads=options["beads"], **common)
    elif method == "langevin2":
        dynamics = SecondOrderLangevin(atoms, timestep, **common)
    else:
        raise InputError(f"unknown method {method!r}: choose langevin2, langevin1, pioud or relax")
    if not atoms.get_momenta().any():
        masses = atoms.get_masses()[:, None]
        momenta = np.sqrt(masses * units.kB * options["temperature_K"]) * rng.standard_normal((len(atoms), 3))
        if options["fixcm"]:
            momenta -= masses * momenta.sum(axis=0) / masses.sum()
        atoms.set_momenta(momenta)
    return dynamics


def iterate(dynamics: Any, options: Tree, steps: int) -> Iterator[bool]:
    """Yields whether the run is complete: once for the present geometry, and then after each step."""
    if isinstance(dynamics, NoisyRelax):
        return dynamics.irun(fmax=options["fmax"], steps=steps)
    return dynamics.irun(steps)


def frame_of(dynamics: Any, atoms: Atoms) -> Frame:
    frame: Frame = {"step": dynamics.nsteps, "positions": atoms.get_positions(), "cell": atoms.cell.array}
    # Covariances would outweigh all the rest by a factor of 3N.
    frame |= {name: value for name, value in dynamics.results.items() if not name.endswith("covariance")}
    calculators = dynamics.bead_calculators if isinstance(dynamics, PIOUD) else [atoms.calc]
    frame |= diagnostics_of(calculators, per_bead=isinstance(dynamics, PIOUD))
    if isinstance(dynamics, NoisyRelax):
        kinetic_energy = 0.0
        frame |= _relaxation(dynamics)
    elif isinstance(dynamics, FirstOrderLangevin):
        kinetic_energy = dynamics.degrees_of_freedom * units.kB * dynamics.temperature_K / 2
        frame["temperature_K"] = dynamics.get_temperature()
    else:
        frame["momenta"], frame["time_fs"] = atoms.get_momenta(), dynamics.get_time() / units.fs
        frame["temperature_K"] = dynamics.get_temperature()
        if isinstance(dynamics, PIOUD):
            kinetic_energy = dynamics.get_centroid_virial_kinetic_energy()
            frame |= _ring(dynamics)
        else:
            kinetic_energy = atoms.get_kinetic_energy()
            frame["whole_step_positions"] = dynamics.whole_step_positions
        frame["kinetic_energy"] = kinetic_energy
    if "stress" in frame and atoms.cell.rank == 3:
        frame["pressure"] = 2 * kinetic_energy / (3 * atoms.get_volume()) - np.mean(frame["stress"][:3])
    return frame


def status_of(frame: Frame, steps: int) -> str:
    parts = [f"step {frame['step']}/{steps}"]
    if "temperature_K" in frame:
        parts.append(f"T {frame['temperature_K']:.0f} K" + ("" if "momenta" in frame else " (set)"))
    error = f" ± {frame['energy_error']:.3f}" if "energy_error" in frame else ""
    parts.append(f"E {frame['energy']:.3f}{error} eV")
    if "pressure" in frame:
        parts.append(f"P {frame['pressure'] / units.GPa:.2f} GPa")
    if "residual_force" in frame:
        parts.append(f"force {frame['residual_force']:.3f} ± {frame['residual_force_error']:.3f} eV/Å")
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


def _relaxation(optimizer: NoisyRelax) -> Frame:
    minimum, positions_error, cell_error = optimizer.get_minimum()
    force, error = optimizer.get_residual()
    return {
        "residual_force": force,
        "residual_force_error": error,
        "converged": optimizer.converged(),
        "minimum_positions": minimum.positions,
        "minimum_positions_error": positions_error,
        "minimum_cell": minimum.cell.array,
        "minimum_cell_error": cell_error,
    }


def _ring(ring: PIOUD) -> Frame:
    frame: Frame = {
        "bead_positions": ring.bead_positions,
        "bead_momenta": ring.bead_momenta,
        "primitive_kinetic_energy": ring.get_primitive_kinetic_energy(),
    }
    for name in _PER_BEAD:
        if name in ring.results:
            frame[f"bead_{name}"] = np.array([results[name] for results in ring.bead_results])
    return frame
