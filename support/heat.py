"""The friction and the temperature of a run, from its positions and forces. All is in ASE's units."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from scipy.signal import lfilter

from qmcforce.analysis.series import average


class Measured(NamedTuple):
    value: float
    error: float

    @classmethod
    def of_white(cls, values: np.ndarray) -> Measured:
        return cls(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))

    @classmethod
    def of_series(cls, values: np.ndarray) -> Measured:
        found = average(values)
        return cls(found.value, found.error)

    def __format__(self, digits: str) -> str:
        return f"{self.value:{digits}} ± {self.error:{digits.lstrip('+')}}"


class Path(NamedTuple):
    """One row for each step. Positions and forces are scaled by the root of the masses, and flat."""

    timestep: float
    temperature_K: float
    positions: np.ndarray
    forces: np.ndarray
    variances: np.ndarray  # of the forces
    energies: np.ndarray
    parameter_work: np.ndarray

    @classmethod
    def of(cls, atoms: Atoms, timestep: float, temperature_K: float, frames: list[dict[str, Any]]) -> Path:
        """Each frame has results, and the positions that they belong to."""
        roots = np.repeat(np.sqrt(atoms.get_masses()), 3)

        def column(name: str) -> np.ndarray:
            return np.array([np.ravel(frame.get(name, 0.0)) for frame in frames])

        scaled = column("positions") * roots, column("forces") / roots, (column("forces_error") / roots) ** 2
        return cls(timestep, temperature_K, *scaled, column("energy")[:, 0], column("parameter_work")[:, 0])

    @property
    def velocities(self) -> np.ndarray:
        """Row n leads from step n to the next."""
        return np.diff(self.positions, axis=0) / self.timestep

    @property
    def thermal(self) -> float:
        """Twice the kinetic energy at the set temperature."""
        return self.positions.shape[1] * units.kB * self.temperature_K

    @property
    def noise_friction(self) -> float:
        return float(self.timestep * self.variances.sum(axis=1).mean() / (2 * self.thermal))

    def curvatures(self) -> np.ndarray:
        """−ΔF·Δx / h² for each step, without the part that the noise has in both."""
        along = -np.sum(np.diff(self.forces, axis=0) * self.velocities, axis=1) / self.timestep
        return along - self.variances[:-1].sum(axis=1)

    def step_factor(self) -> float:
        """1 / (1 − ω²h²/4) for the mean ω²."""
        squared = self.curvatures().mean() / np.sum(self.velocities**2, axis=1).mean()
        return float(1 / (1 - squared * self.timestep**2 / 4))


class RecordingGenerator(np.random.Generator):
    latest: Any = None

    def standard_normal(self, *arguments: Any, **keywords: Any) -> Any:
        self.latest = super().standard_normal(*arguments, **keywords)
        return self.latest


def replayed_backwards(
    atoms: Atoms, frames: list[dict[str, Any]], report: Callable[[int], None]
) -> list[dict[str, Any]]:
    """The results of `atoms.calc` along those frames from the last to the first, listed in their order."""
    found = []
    for frame in reversed(frames):
        atoms.positions = frame["positions"]
        atoms.get_forces()
        found.append(dict(atoms.calc.results, positions=frame["positions"]))
        report(len(found))
    return found[::-1]


def friction_by_reversal(forth: Path, back: Path) -> Measured:
    """In 1/fs. A force that depends on position alone cancels.

    Each difference is taken along the step that led to it, since the next step is moved by its noise.
    """
    velocities = forth.velocities
    powers = np.sum((forth.forces - back.forces)[1:] * velocities, axis=1) / 2
    return Measured.of_white(-powers / np.sum(velocities**2, axis=1).mean() * units.fs)


def friction_by_ledger(path: Path) -> Measured:
    return Measured.of_series(-path.parameter_work[1:] / (path.thermal * path.timestep) * units.fs)


def temperatures(path: Path, kicks: np.ndarray, friction: float) -> tuple[Measured, Measured]:
    """The kinetic and the configurational one, over the set one. The latter is ⟨F²⟩ over the mean curvature.

    `kicks` (steps, kinds, 3N) are the random numbers that entered each velocity. The heat that they
    bring has a mean of zero, so its decaying effect is subtracted, which makes the errors much smaller.
    `friction` includes that of the noise.
    """
    velocities = path.velocities
    kinetic = np.sum(velocities**2, axis=1) / path.thermal
    pushes = np.einsum("nkx,nx->nk", kicks[1:], velocities[:-1])
    # Without the work of the force, the change of the kinetic energy is nearly all theirs.
    work = (
        path.timestep * np.sum(path.forces[1:-1] * (velocities[1:] + velocities[:-1]), axis=1) / path.thermal
    )
    gained = np.diff(kinetic) - work
    # A kick in the course of a step shows partly in that step's mean velocity, and partly in the next one's.
    heat = pushes @ np.linalg.lstsq(pushes[:-1], gained[:-1] + gained[1:])[0]
    # About half of it stays kinetic, and so is open to the friction.
    rate = friction * path.timestep
    effect = lfilter([0.5], [1, rate - 1], np.append(0, heat))

    squares = (np.sum(path.forces**2 - path.variances, axis=1))[:-1]
    curvatures = path.curvatures()
    ratio = squares.mean() * kinetic.mean() / curvatures.mean()
    shares = squares / squares.mean() + kinetic / kinetic.mean() - curvatures / curvatures.mean()
    return Measured.of_series(kinetic - effect), Measured.of_series(ratio * shares - effect)
