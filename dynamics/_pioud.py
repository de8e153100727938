"""Path-integral dynamics for noisy forces."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcforce.dynamics._checks import count, positive
from qmcforce.dynamics._evaluation import calculator_of, checked, evaluate, holding
from qmcforce.dynamics._kick import NoisyKick
from qmcforce.dynamics._noise import Results
from qmcforce.dynamics._reaching import SavedState, can_spawn, evaluate_side_by_side, spawn
from qmcforce.dynamics._ring import FreeRing
from qmcforce.dynamics._thermal import ThermalIntegrator
from qmcforce.errors import InputError

_AVERAGED = (
    "step_energies",
    "energy",
    "free_energy",
    "forces",
    "stress",
    "variance",
    "finite_size_energy",
    "finite_size_pressure",
    "parameter_work",
)


class PIOUD(ThermalIntegrator):
    """Path-integral Ornstein–Uhlenbeck dynamics (Nakano et al., JCP 152, 204121, 2020, Sec. VIII B).

    A step is one kick by the physical forces, damped to balance their noise, and then the exact motion of
    the ring's springs with their thermostat. `friction` is the least friction of any mode of the ring.

    `atoms` holds the centroid. While a run lasts, `atoms.calc` answers with the mean of the beads' results,
    so that observers cost no evaluation; afterwards it is the caller's calculator again.

    The beads get their calculators from `atoms.calc.spawn(beads)` when this object is made, so evaluate
    `atoms` first to give them all one optimised wavefunction. A calculator without `spawn` is shared.
    ASE's mixers are copied for each bead, around what the calculators in them spawn.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        *,
        temperature_K: float,
        beads: int,
        friction: float = 0.02 / units.fs,
        rng: np.random.Generator | None = None,
        fixcm: bool = False,
        **kwargs: Any,
    ) -> None:
        self.beads = count("beads", beads, least=1)
        self.friction = positive("friction", friction, or_zero=True)
        timestep = positive("timestep", timestep)
        temperature_K = positive("temperature_K", temperature_K)
        calculator = calculator_of(atoms)
        super().__init__(atoms, timestep, temperature_K, rng, fixcm, **kwargs)
        self._ring = FreeRing(self.beads, self._kT, self.friction, timestep)
        self._kick = NoisyKick()
        self._scale_forces = self._projector / self._root_mass
        self._shared = not can_spawn(calculator)
        self.bead_calculators = [calculator] * self.beads if self._shared else spawn(calculator, self.beads)
        if self.beads > 1:
            self._noise_finder.warn_if_beads_must_share(calculator)
        self.bead_results: list[Results] = []
        self._images = [atoms.copy() for _ in range(self.beads)]
        for image, own in zip(self._images, self.bead_calculators, strict=True):
            image.calc = own
        # Mass-scaled and relative to the centroid, so that the ring follows if the caller moves the atoms.
        thermal = np.sqrt(self.beads * self._kT) * self.rng.standard_normal((self.beads, 3 * len(atoms)))
        self._internal_momenta = (thermal - thermal.mean(axis=0)) @ self._projector
        # Beads at one point would get one cached result, and so one noise, from a shared calculator.
        self._offsets = timestep / 2 * self._internal_momenta
        self._running = False

    @property
    def bead_positions(self) -> np.ndarray:
        """Where the forces were evaluated, (beads, N, 3). Assign to it to start from a given ring."""
        return self.atoms.positions + (self._offsets / self._root_mass).reshape(self.beads, -1, 3)

    @bead_positions.setter
    def bead_positions(self, positions: np.ndarray) -> None:
        shape = (self.beads, len(self.atoms), 3)
        if np.shape(positions) != shape:
            raise InputError(f"bead_positions must have shape {shape}, not {np.shape(positions)}")
        self.atoms.positions = np.mean(positions, axis=0)
        self._offsets = (positions - self.atoms.positions).reshape(self.beads, -1) * self._root_mass

    @property
    def bead_momenta(self) -> np.ndarray:
        """(beads, N, 3). Their mean is the momentum of `atoms`."""
        internal = (self._internal_momenta * self._root_mass).reshape(self.beads, -1, 3)
        return self.atoms.get_momenta() + internal

    def get_centroid_virial_kinetic_energy(self) -> float:
        """The quantum kinetic energy in eV, by the estimator whose variance does not grow with `beads`."""
        self._ensure_evaluated()
        virial = np.sum(self._offsets * self._bead_forces()) / self.beads
        return float(self.degrees_of_freedom * self._kT - virial) / 2

    def get_primitive_kinetic_energy(self) -> float:
        """The quantum kinetic energy in eV, from the stretch of the springs alone."""
        stretch = np.sum((self._offsets - np.roll(self._offsets, 1, axis=0)) ** 2)
        springs = self._ring.spring_frequency**2 * stretch / self.beads
        return float(self.degrees_of_freedom * self.beads * self._kT - springs) / 2

    def irun(self, steps: int = 50) -> Iterator[bool]:
        callers = self.atoms.calc
        self._running = True
        try:
            if self._results:
                self._show(self._results)
            yield from super().irun(steps)
        finally:
            self._running = False
            self.atoms.calc = callers

    def todict(self) -> dict[str, Any]:
        return super().todict() | {"friction": self.friction, "beads": self.beads}

    def get_state(self) -> SavedState:
        return super().get_state() | {
            "kick": self._kick.get_state(),
            "offsets": self._offsets,
            "internal_momenta": self._internal_momenta,
            "bead_results": self.bead_results,
        }

    def set_state(self, state: SavedState) -> None:
        super().set_state(state)
        self._kick.set_state(state["kick"])
        self._offsets, self._internal_momenta = state["offsets"], state["internal_momenta"]
        self.bead_results = list(state["bead_results"])

    def _calculators(self) -> list[Any]:
        return self.bead_calculators[:1] if self._shared else self.bead_calculators

    def _geometry(self) -> np.ndarray:
        return np.concatenate([*self.bead_positions, self.atoms.cell.array])

    def _evaluate(self) -> Results:
        for image, positions in zip(self._images, self.bead_positions, strict=True):
            image.positions = positions
            image.cell.array[:] = self.atoms.cell.array
        if not self._shared:
            evaluate_side_by_side(self.bead_calculators, self._images)
        self.bead_results = [self._evaluate_bead(image) for image in self._images]
        results = _mean_over_beads(self.bead_results)
        if self._running:
            self._show(results)
        return results

    def _evaluate_bead(self, image: Atoms) -> Results:
        if not self._shared and hasattr(type(image.calc), "evaluate_many"):
            return checked(image.calc.results, len(image))
        return evaluate(image, self._noise_finder)

    def _show(self, results: Results) -> None:
        self.atoms.calc = holding(self.atoms, results)

    def _bead_forces(self) -> np.ndarray:
        return np.array([results["forces"].ravel() for results in self.bead_results]) @ self._scale_forces.T

    def _noise(self) -> np.ndarray | None:
        if "forces_covariance" not in self._results:
            return None
        covariances = np.array([results["forces_covariance"] for results in self.bead_results])
        scaled = self._scale_forces @ covariances @ self._scale_forces.T
        return self.dt**2 / (4 * self.beads * self._kT) * scaled

    def _move(self) -> None:
        momenta = self._internal_momenta + self._scale_forces @ self.atoms.get_momenta().ravel()
        # The half kicks on either side of an evaluation share its noise, so they are damped as one.
        momenta = self._kick.apply(momenta, self.dt / 2 * self._bead_forces(), self._noise(), 0.0)
        # The work is one bead's, and so is this kinetic energy.
        thermal = self.degrees_of_freedom * self.beads * self._kT
        momenta *= self._ledger.momentum_factor(self._results, thermal, self.friction * self.dt)
        if message := self._kick.overdamping(self.dt):
            self._warn_once("overdamped", message)
        normal = self.rng.standard_normal((self.beads, 2, len(self._root_mass))) @ self._projector
        offsets, momenta = self._ring.advance(self._offsets, momenta, normal)
        shift, momentum = offsets.mean(axis=0), momenta.mean(axis=0)
        self._offsets, self._internal_momenta = offsets - shift, momenta - momentum
        self.atoms.positions += (shift / self._root_mass).reshape(-1, 3)
        self.atoms.set_momenta((momentum * self._root_mass).reshape(-1, 3), apply_constraint=False)


def _mean_over_beads(beads: list[Results]) -> Results:
    """Means, with the errors of means of independent values."""
    mean: Results = {}
    for name in beads[0]:
        if any(name not in results for results in beads):
            continue
        values = [results[name] for results in beads]
        if name in _AVERAGED:
            mean[name] = sum(values) / len(beads)
        elif name.endswith("_error"):
            mean[name] = np.sqrt(sum(value**2 for value in values)) / len(beads)
        elif name.endswith("_covariance"):
            mean[name] = sum(values) / len(beads) ** 2
        elif name == "samples":
            mean[name] = sum(values)
        elif isinstance(values[0], str):
            mean[name] = max(values, key=len)
    return mean
