"""Path-integral dynamics for noisy forces."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms, units

from qmcforce.dynamics._beads import Beads, mean_over_beads
from qmcforce.dynamics._checks import count, positive
from qmcforce.dynamics._evaluation import calculator_of
from qmcforce.dynamics._kick import NoisyKick
from qmcforce.dynamics._noise import Results
from qmcforce.dynamics._reaching import SavedState
from qmcforce.dynamics._reference import split_forces
from qmcforce.dynamics._ring import FreeRing
from qmcforce.dynamics._thermal import ThermalIntegrator
from qmcforce.errors import InputError


class PIOUD(ThermalIntegrator):
    """Path-integral Ornstein–Uhlenbeck dynamics (Nakano et al., JCP 152, 204121, 2020, Sec. VIII B).

    A step is one kick by the physical forces, damped to balance their noise, and then the exact motion of
    the ring's springs with their thermostat. `friction` is the least friction of any mode of the ring.

    `atoms` holds the centroid. While a run lasts, `atoms.calc` answers with the mean of the beads' results,
    so that observers cost no evaluation; afterwards it is the caller's calculator again.

    The beads get their calculators from `atoms.calc.spawn(beads)` when this object is made, so evaluate
    `atoms` first to give them all one optimised wavefunction. A calculator without `spawn` is shared.
    ASE's mixers are copied for each bead, around what the calculators in them spawn.

    A `reference`, which is a cheap ASE calculator or "lda", drives every step and bead. The atoms' own
    calculator then supplies only its difference from that, at one step in `qmc_every`, on a smoothed ring of
    `contracted_beads` beads. One bead is the centroid.

    `pressure` and the arguments after it are as for `SecondOrderLangevin`. The cell carries the centroid.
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
        reference: Any = None,
        qmc_every: int = 1,
        contracted_beads: int | None = None,
        pressure: float | None = None,
        flexible_cell: bool = False,
        barostat_time: float | None = None,
        finite_size_pressure: bool = False,
        **kwargs: Any,
    ) -> None:
        self.beads = count("beads", beads, least=1)
        self.friction = positive("friction", friction, or_zero=True)
        timestep = positive("timestep", timestep)
        temperature_K = positive("temperature_K", temperature_K)
        calculator = calculator_of(atoms)
        super().__init__(atoms, timestep, temperature_K, rng, fixcm, **kwargs)
        self._add_barostat(
            pressure,
            flexible_cell,
            barostat_time,
            finite_size_pressure,
            beads=self.beads,
            friction=self.friction,
        )
        self._ring = FreeRing(self.beads, self._kT, self.friction, timestep)
        self._kick = NoisyKick()
        self._scale_forces = self._projector / self._root_mass
        self._split = split_forces(
            atoms, reference, qmc_every, self.beads, contracted_beads, self._noise_finder
        )
        self._dear = (
            self._split.dear if self._split else Beads(atoms, calculator, self.beads, self._noise_finder)
        )
        self.bead_calculators = self._dear.calculators
        self.bead_results: list[Results] = []
        # Mass-scaled and relative to the centroid, so that the ring follows if the caller moves the atoms.
        thermal = np.sqrt(self.beads * self._kT) * self.rng.standard_normal((self.beads, 3 * len(atoms)))
        self._internal_momenta = (thermal - thermal.mean(axis=0)) @ self._projector
        # Beads at one point would get one cached result, and so one noise, from a shared calculator.
        self._offsets = timestep / 2 * self._internal_momenta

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
        return self._split.calculators if self._split else self._dear.distinct_calculators

    @property
    def _holds_results(self) -> bool:
        return True

    def _geometry(self) -> np.ndarray:
        return np.concatenate([*self.bead_positions, self.atoms.cell.array])

    def _evaluate(self) -> Results:
        if self._split:
            results, self.bead_results = self._evaluate_split(self._split, self.bead_positions)
            return results
        self.bead_results = self._dear.evaluate(
            self.bead_positions, self.atoms.cell.array, bool(self._barostat)
        )
        return mean_over_beads(self.bead_results)

    def _bead_forces(self) -> np.ndarray:
        return np.array([results["forces"].ravel() for results in self.bead_results]) @ self._scale_forces.T

    def _noise(self, covariances: np.ndarray | None) -> np.ndarray | None:
        if covariances is None:
            return None
        return (
            self.dt**2
            / (4 * self.beads * self._kT)
            * (self._scale_forces @ covariances @ self._scale_forces.T)
        )

    def _damped(
        self, momenta: np.ndarray, half_kick: np.ndarray, covariances: np.ndarray | None
    ) -> np.ndarray:
        if not self._barostat:
            return self._kick.apply(momenta, half_kick, self._noise(covariances), 0.0)
        load = self._load(self.bead_results, (self._offsets / self._root_mass).reshape(self.beads, -1, 3))
        return self._barostat.kick(
            self._kick,
            momenta,
            half_kick,
            0.0,
            load=load,
            results=self._results,
            scale_forces=self._scale_forces,
            rng=self.rng,
        )

    def _kicked(self, momenta: np.ndarray) -> np.ndarray:
        """The half kicks on either side of an evaluation share its noise, so they are damped as one."""
        if (split := self._split) is None:
            is_noisy = "forces_covariance" in self._results
            covariances = (
                np.array([own["forces_covariance"] for own in self.bead_results]) if is_noisy else None
            )
            return self._damped(momenta, self.dt / 2 * self._bead_forces(), covariances)
        half = self.dt / 2 * split.kick_forces.reshape(self.beads, -1) @ self._scale_forces.T
        # Only the short ring's modes feel the noise, so only they are damped.
        short, short_half = split.embedding.T @ momenta, split.embedding.T @ half
        damped = self._damped(short, short_half, split.kick_covariances)
        return momenta + 2 * half + split.embedding @ (damped - short - 2 * short_half)

    def _move(self) -> None:
        momenta = self._kicked(self._internal_momenta + self._scale_forces @ self.atoms.get_momenta().ravel())
        # The work is one bead's, and so is this kinetic energy.
        thermal = self.degrees_of_freedom * self.beads * self._kT
        momenta *= self._ledger.momentum_factor(self._results, thermal, self.friction * self.dt)
        if message := self._kick.overdamping(self.dt * (self._split.every if self._split else 1)):
            self._warn_once("overdamped", message)
        normal = self.rng.standard_normal((self.beads, 2, len(self._root_mass))) @ self._projector
        if self._barostat:
            internal = momenta - momenta.mean(axis=0)
            self._set_centroid_momenta(momenta.mean(axis=0))
            self._stretch()
            momenta = internal + self._scale_forces @ self.atoms.get_momenta().ravel()
        offsets, momenta = self._ring.advance(self._offsets, momenta, normal)
        shift, momentum = offsets.mean(axis=0), momenta.mean(axis=0)
        self._offsets, self._internal_momenta = offsets - shift, momenta - momentum
        self.atoms.positions += (shift / self._root_mass).reshape(-1, 3)
        self._set_centroid_momenta(momentum)
        self._stretch()

    def _set_centroid_momenta(self, scaled: np.ndarray) -> None:
        self.atoms.set_momenta((scaled * self._root_mass).reshape(-1, 3), apply_constraint=False)
