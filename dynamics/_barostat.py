"""Constant pressure: the cell is a piston with momenta, whose thermostat counts the noise of the stress.

The equations are those of Martyna, Tobias and Klein (JCP 101, 4177, 1994). Of a ring, only the centroid is
strained with the cell. Momenta are mass-scaled, and have the ring's temperature, which is `beads` times kT.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.constraints import FixCom
from ase.stress import voigt_6_to_full_3x3_stress

from qmcforce.dynamics._checks import positive
from qmcforce.dynamics._kick import NoisyKick
from qmcforce.dynamics._noise import Results
from qmcforce.dynamics._reaching import SavedState
from qmcforce.errors import InputError, RunError

USUAL_TIME = 200 * units.fs
_VOIGT = np.array([voigt_6_to_full_3x3_stress(own) for own in np.eye(6)])
# A cell that changes by more in half a step has run away.
_LARGEST_STRAIN = 0.2


class Load(NamedTuple):
    """What acts at one kick. The noise may be that of a shorter ring than the forces."""

    forces: np.ndarray  # (beads, N, 3)
    offsets: np.ndarray  # (beads, N, 3) from the centroid
    stress: np.ndarray  # (6,) the mean over the beads
    covariances: np.ndarray | None  # (noisy beads, 3N + 6, 3N + 6)
    noisy_offsets: np.ndarray  # (noisy beads, N, 3)


class Phase(NamedTuple):
    positions: np.ndarray
    momenta: np.ndarray
    cell: np.ndarray
    piston: np.ndarray


def barostat_for(
    atoms: Atoms,
    pressure: Any,
    flexible_cell: bool,
    time: float | None,
    finite_size_pressure: bool,
    **run: Any,
) -> Barostat | None:
    """None at constant volume."""
    if pressure is None:
        given = {
            "flexible_cell": flexible_cell,
            "barostat_time": time,
            "finite_size_pressure": finite_size_pressure,
        }
        for name in (name for name, value in given.items() if value):
            raise InputError(f"{name} needs a pressure; without one the cell is fixed")
        return None
    if isinstance(pressure, bool) or not isinstance(pressure, Real) or not math.isfinite(pressure):
        raise InputError(f"pressure must be a number in eV/Å³, such as 150 * units.GPa, not {pressure!r}")
    if not atoms.pbc.all() or atoms.cell.rank < 3:
        raise InputError("dynamics at a pressure needs a structure that is periodic in three directions")
    if any(type(constraint) is not FixCom for constraint in atoms.constraints):
        raise InputError("atoms cannot be fixed while the cell changes: drop the constraint or the pressure")
    if run["kT"] == 0:
        raise InputError("temperature_K must be positive at a pressure; NoisyRelax relaxes cells")
    time = USUAL_TIME if time is None else positive("barostat_time", time)
    return Barostat(atoms, float(pressure), bool(flexible_cell), time, bool(finite_size_pressure), **run)


class Barostat:
    def __init__(
        self,
        atoms: Atoms,
        pressure: float,
        flexible: bool,
        time: float,
        with_finite_size: bool,
        *,
        kT: float,
        degrees_of_freedom: int,
        beads: int,
        friction: float,
        timestep: float,
    ) -> None:
        self.pressure, self._flexible, self._time, self._with_finite_size = (
            pressure,
            flexible,
            time,
            with_finite_size,
        )
        self._atoms, self._kT, self._beads, self._timestep = atoms, kT, beads, timestep
        self._damping = math.tanh(friction * timestep / 2)
        # Orthonormal symmetric strains, which do not turn the cell.
        strains = _VOIGT if flexible else np.eye(3)[None]
        self._strains = strains / np.linalg.norm(strains, axis=(1, 2), keepdims=True)
        # One kT is for the measure dV, and one for a centre of mass that is held still.
        self._ideal = kT * (1 + len(atoms) - degrees_of_freedom / 3)
        # The second term keeps a cold, compressed solid from ringing too fast for the step.
        self._mass = time**2 * ((len(atoms) + 1) * kT + abs(pressure) * atoms.get_volume() / 16)
        self.piston = np.zeros(len(self._strains))

    def todict(self) -> dict[str, Any]:
        return {
            "pressure": self.pressure,
            "flexible_cell": self._flexible,
            "barostat_time": self._time,
            "finite_size_pressure": self._with_finite_size,
        }

    def get_state(self) -> SavedState:
        return {"cell": self._atoms.cell.array.copy(), "piston": self.piston.copy(), "mass": self._mass}

    def set_state(self, state: SavedState) -> None:
        if len(state["piston"]) != len(self.piston):
            raise InputError("a state can only be continued with the flexible_cell that it was made with")
        self._atoms.cell.array[:], self.piston, self._mass = (
            state["cell"],
            state["piston"],
            float(state["mass"]),
        )

    def check(self, results: Results) -> None:
        if "stress" not in results:
            raise InputError(
                "dynamics at a pressure needs the stress, of the calculator and of any reference"
            )
        if self._with_finite_size and "finite_size_pressure" not in results:
            raise InputError("finite_size_pressure=True needs a calculator that reports it, as QMC does")

    def stretched(self, time: float) -> Phase:
        """After the piston has moved for a time, of either sign, pushed only by the atoms' motion."""
        atoms, masses = self._atoms, self._atoms.get_masses()[:, None]

        def push(momenta: np.ndarray) -> np.ndarray:
            return time / 2 * self._on_piston(momenta.T @ (momenta / masses))

        piston = self.piston + push(atoms.get_momenta())
        rate = np.tensordot(piston, self._strains, 1) / math.sqrt(self._beads * self._mass)
        strains, axes = np.linalg.eigh(time * rate)
        if not np.abs(strains).max() < _LARGEST_STRAIN:
            raise RunError(
                "the cell is changing too fast: start nearer to the density of this pressure, which is in "
                "eV/Å³ in Python, or raise barostat_time"
            )
        growth, shrinking = ((axes * np.exp(sign * strains)) @ axes.T for sign in (1, -1))
        momenta = atoms.get_momenta() @ shrinking
        return Phase(atoms.positions @ growth, momenta, atoms.cell.array @ growth, piston + push(momenta))

    def stretch(self, time: float) -> None:
        atoms = self._atoms
        atoms.positions, momenta, atoms.cell.array[:], self.piston = self.stretched(time)
        atoms.set_momenta(momenta, apply_constraint=False)

    def kick(
        self,
        kick: NoisyKick,
        momenta: np.ndarray,
        half_kick: np.ndarray,
        added: float,
        *,
        load: Load,
        results: Results,
        scale_forces: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """As `NoisyKick.apply`, for the noisy beads and the piston together, whose noise is correlated."""
        volume, thermal = self._atoms.get_volume(), self._beads * self._kT
        inner = results["finite_size_pressure"] if self._with_finite_size else 0.0
        virial = (self._ideal + volume * (inner - self.pressure)) * np.eye(3)
        virial -= volume * np.tensordot(load.stress, _VOIGT, 1) + (load.forces.mT @ load.offsets).mean(axis=0)
        own_half = self._timestep / 2 * self._on_piston(virial)
        own_half += math.sqrt(thermal * self._damping) * rng.standard_normal(len(self.piston))
        noise = None
        if load.covariances is not None:
            maps = self._noise_maps(load.noisy_offsets, scale_forces)
            noise = self._timestep**2 / (4 * thermal) * maps @ load.covariances @ maps.mT
        momenta, self.piston = kick.apply_with_shared(
            (momenta, self.piston), (half_kick, own_half), noise, (added, self._damping)
        )
        return momenta

    def _on_piston(self, virial: np.ndarray) -> np.ndarray:
        return math.sqrt(self._beads / self._mass) * np.tensordot(self._strains, virial, 2)

    def _noise_maps(self, offsets: np.ndarray, scale_forces: np.ndarray) -> np.ndarray:
        """From each bead's forces and stress to the rates of its momenta and of the piston's."""
        count, size = len(offsets), len(scale_forces)
        maps = np.zeros((count, size + len(self.piston), size + 6))
        maps[:, :size, :size] = scale_forces
        maps[:, size:, :size] = (offsets[:, None] @ self._strains).reshape(count, -1, size)
        maps[:, size:, size:] = self._atoms.get_volume() * np.tensordot(
            self._strains, _VOIGT, ([1, 2], [1, 2])
        )
        maps[:, size:] /= -math.sqrt(count * self._mass)
        return maps
