"""Classical Langevin dynamics in which the force noise is part of the thermostat."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms, units

from qmcforce.dynamics._checks import positive
from qmcforce.dynamics._kick import NoisyKick
from qmcforce.dynamics._noise import Results
from qmcforce.dynamics._reaching import SavedState
from qmcforce.dynamics._reference import split_forces
from qmcforce.dynamics._thermal import ThermalIntegrator
from qmcforce.errors import InputError


class SecondOrderLangevin(ThermalIntegrator):
    """Langevin dynamics for noisy forces, by the NOGIN scheme of Matthews and Weare (2018).

    `timestep` is in ASE's unit of time and `friction` in its inverse. `friction` is the least friction:
    noise of covariance Σ adds timestep · Σ / (2 m kT). Other keywords (`trajectory`, `logfile`,
    `loginterval`) are those of ASE's dynamics.

    The atoms rest where the forces were evaluated, half-way through a step. There, and in the momenta, the
    variance of a mode of frequency ω is too large by 1 / (1 − ω² timestep² / 4). In
    `whole_step_positions` it is exact, at any noise and friction.

    A `reference`, which is a cheap ASE calculator or "lda", drives every step. The atoms' own calculator then
    supplies only its difference from that, at one step in `qmc_every`. While such a run lasts, `atoms.calc`
    answers with the reference plus the last difference; afterwards it is the caller's calculator again.

    With a `pressure` in eV/Å³, the cell moves too: in size alone, or with `flexible_cell` in shape as well.
    `barostat_time` (200 fs) sets its inertia. `finite_size_pressure` adds that result to the pressure inside.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        *,
        temperature_K: float,
        friction: float = 0.02 / units.fs,
        rng: np.random.Generator | None = None,
        fixcm: bool = False,
        reference: Any = None,
        qmc_every: int = 1,
        pressure: float | None = None,
        flexible_cell: bool = False,
        barostat_time: float | None = None,
        finite_size_pressure: bool = False,
        **kwargs: Any,
    ) -> None:
        self.friction = positive("friction", friction, or_zero=True)
        timestep = positive("timestep", timestep)
        temperature_K = positive("temperature_K", temperature_K, or_zero=True)
        super().__init__(atoms, timestep, temperature_K, rng, fixcm, **kwargs)
        self._add_barostat(
            pressure, flexible_cell, barostat_time, finite_size_pressure, beads=1, friction=self.friction
        )
        self._split = split_forces(atoms, reference, qmc_every, None, None, self._noise_finder)
        self._kick = NoisyKick()
        self._scale_forces = self._projector / self._root_mass

    @property
    def whole_step_positions(self) -> np.ndarray:
        """The positions half a step before `atoms.positions`, (N, 3). Take structural averages from these."""
        positions, momenta = self.atoms.positions, self.atoms.get_momenta()
        if self._barostat:
            positions, momenta, _, _ = self._barostat.stretched(-self.dt / 2)
        return positions - self.dt / 2 * (self._scale_forces @ momenta.ravel() / self._root_mass).reshape(
            -1, 3
        )

    @property
    def whole_step_cell(self) -> np.ndarray:
        """The cell (3, 3) that goes with `whole_step_positions`."""
        return self._barostat.stretched(-self.dt / 2).cell if self._barostat else self.atoms.cell.array.copy()

    def todict(self) -> dict[str, Any]:
        return super().todict() | {"friction": self.friction}

    def get_state(self) -> SavedState:
        return super().get_state() | {"kick": self._kick.get_state()}

    def set_state(self, state: SavedState) -> None:
        super().set_state(state)
        self._kick.set_state(state["kick"])

    def _momenta(self) -> np.ndarray:
        return self._scale_forces @ self.atoms.get_momenta().ravel()

    def _evaluate(self) -> Results:
        return (
            self._evaluate_split(self._split, self.atoms.positions[None])[0]
            if self._split
            else super()._evaluate()
        )

    def _move(self) -> None:
        added = np.tanh(self.friction * self.dt / 2)
        random = self._projector @ self.rng.standard_normal(len(self._root_mass))
        forces = self._split.kick_forces if self._split else self._results["forces"]
        half_kick = self.dt / 2 * self._scale_forces @ forces.ravel()
        half_kick += np.sqrt(self._kT * added) * random
        momenta = self._kicked(self._momenta()[None], half_kick[None], added)[0]
        momenta *= self._ledger.momentum_factor(
            self._results, self.degrees_of_freedom * self._kT, self.friction * self.dt
        )
        if message := self._kick.overdamping(self.dt * (self._split.every if self._split else 1)):
            self._warn_once("overdamped", message)
        self.atoms.set_momenta((momenta * self._root_mass).reshape(-1, 3), apply_constraint=False)
        if self._barostat:
            self._stretch()
            momenta = self._momenta()
        self.atoms.positions += self.dt * (momenta / self._root_mass).reshape(-1, 3)
        self._stretch()

    def _kicked(self, momenta: np.ndarray, half_kick: np.ndarray, added: float) -> np.ndarray:
        if not self._barostat:
            return self._kick.apply(momenta, half_kick, self._noise(), added)
        load = self._load([self._results], np.zeros((1, len(self.atoms), 3)))
        return self._barostat.kick(
            self._kick,
            momenta,
            half_kick,
            added,
            load=load,
            results=self._results,
            scale_forces=self._scale_forces,
            rng=self.rng,
        )

    def _noise(self) -> np.ndarray | None:
        covariance = self._split.kick_covariances if self._split else self._results.get("forces_covariance")
        if covariance is None or not covariance.any():
            return None
        if self._kT == 0:
            raise InputError(
                "temperature_K must be positive when the forces are noisy; NoisyRelax finds minima"
            )
        scaled = self.dt**2 / (4 * self._kT) * self._scale_forces @ covariance @ self._scale_forces.T
        return scaled.reshape(1, *self._projector.shape)
