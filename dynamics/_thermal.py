"""What the three thermal integrators share: the loop, constraints, random numbers and state."""

from __future__ import annotations

import json
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import ase.parallel
import numpy as np
from ase import Atoms, units
from ase.constraints import FixAtoms, FixCartesian, FixCom
from ase.md.md import MolecularDynamics

from qmcforce.dynamics._barostat import Barostat, Load, barostat_for
from qmcforce.dynamics._checks import count
from qmcforce.dynamics._evaluation import (
    calculator_of,
    default_communicator,
    evaluate,
    holding,
)
from qmcforce.dynamics._ledger import WorkLedger
from qmcforce.dynamics._noise import NoiseFinder, Results, joint_covariances
from qmcforce.dynamics._reaching import SavedState, restore, seed_of, state_of
from qmcforce.dynamics._reference import SplitForces
from qmcforce.errors import InputError, QMCWarning


class ThermalIntegrator(MolecularDynamics):
    """A thermal integrator that evaluates the forces once in a step, and leaves the atoms there."""

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        temperature_K: float,
        rng: np.random.Generator | None,
        fixcm: bool,
        **kwargs: Any,
    ) -> None:
        if not isinstance(atoms, Atoms):
            raise InputError(f"{type(self).__name__} moves an Atoms object, not a {type(atoms).__name__}")
        if not (atoms.get_masses() > 0).all():
            raise InputError("every mass must be positive")
        if rng is not None and not isinstance(rng, np.random.Generator):
            raise InputError("rng must be a numpy.random.Generator, such as numpy.random.default_rng(1)")
        self.fixcm = bool(fixcm)
        self._free, self._holds_centre = _free_coordinates(atoms, self.fixcm)
        self._root_mass = np.repeat(np.sqrt(atoms.get_masses()), 3)
        self._projector = self._make_projector(self._root_mass)
        self.degrees_of_freedom = round(np.trace(self._projector))
        if self.degrees_of_freedom == 0:
            raise InputError("nothing can move: there are no atoms, or the constraints fix them all")
        self._temperature_K = temperature_K  # ASE 3.26 calls `todict` as it opens a trajectory
        kwargs.setdefault("comm", default_communicator())
        super().__init__(atoms, timestep, **kwargs)
        self.rng = _common_generator(atoms, self.comm) if rng is None else rng
        self._kT = units.kB * temperature_K
        self._results: Results = {}
        self._evaluated_at: np.ndarray | None = None
        self._evaluated_by: Any = None
        self._started = False
        self._warned: set[str] = set()
        self._noise_finder = NoiseFinder()
        self._ledger = WorkLedger()
        self._split: SplitForces | None = None
        self._barostat: Barostat | None = None
        self._moves_made = 0  # unlike `nsteps`, it counts those of a bare `step` too
        self._running = False

    @property
    def temperature_K(self) -> float:
        """The thermostat's temperature."""
        return self._temperature_K

    @property
    def pressure(self) -> float | None:
        """The barostat's pressure in eV/Å³, or None at constant volume."""
        return self._barostat.pressure if self._barostat else None

    @property
    def results(self) -> Results:
        """The results of the last evaluation; for a ring polymer, their mean over the beads."""
        return self._results

    @property
    def compensated_work(self) -> float:
        """What the last step took from the nuclei, in eV, to make up for `results["parameter_work"]`."""
        return self._ledger.taken

    def get_temperature(self) -> float:
        """The kinetic temperature in K, counting only the coordinates that can move."""
        return float(2 * self.atoms.get_kinetic_energy() / (self.degrees_of_freedom * units.kB))

    def irun(self, steps: int = 50) -> Iterator[bool]:
        """Take `steps` more steps, yielding before the first and after each whether all are done."""
        self.max_steps = self.nsteps + count("steps", steps, least=0)
        callers, self._running = self.atoms.calc, self._holds_results
        try:
            if self._results:
                self._show()
            yield from self._steps()
        finally:
            if self._holds_results:
                self._running, self.atoms.calc = False, callers

    def _steps(self) -> Iterator[bool]:
        self._ensure_evaluated()
        if not self._started:
            self._started = True
            self.call_observers()
        yield self.nsteps == self.max_steps
        while self.nsteps < self.max_steps:
            self.step()
            self.nsteps += 1
            self.call_observers()
            yield self.nsteps == self.max_steps

    def run(self, steps: int = 50) -> bool:
        """Take `steps` more steps."""
        for _ in self.irun(steps):
            pass
        return True

    def step(self) -> None:
        """Move, and evaluate the forces there. If that fails, the atoms go back to where they were."""
        self._ensure_evaluated()
        positions, momenta = self.atoms.get_positions(), self.atoms.get_momenta()
        piston = self._barostat and self._barostat.get_state()
        self._moves_made += 1
        try:
            self._move()
            self._ensure_evaluated()
        except BaseException:
            self._moves_made -= 1
            self.atoms.positions = positions
            self.atoms.set_momenta(momenta, apply_constraint=False)
            if self._barostat and piston:
                self._barostat.set_state(piston)
            raise

    def todict(self) -> dict[str, Any]:
        return (
            super().todict()
            | {"temperature_K": self.temperature_K, "fixcm": self.fixcm}
            | ({"qmc_every": self._split.every} if self._split else {})
            | (self._barostat.todict() if self._barostat else {})
        )

    def get_state(self) -> SavedState:
        """All that `set_state` needs to continue bit for bit, the calculator's own state included."""
        return {
            "steps": self.nsteps,
            "positions": self.atoms.get_positions(),
            "momenta": self.atoms.get_momenta(),
            "results": self._results,
            "evaluated_at": self._evaluated_at,
            # As text, because the generator's integers are wider than any array type.
            "rng": json.dumps(self.rng.bit_generator.state, default=np.ndarray.tolist),
            "moves_made": self._moves_made,
            "split": self._split and self._split.get_state(),
            "barostat": self._barostat and self._barostat.get_state(),
            "ledger": self._ledger.get_state(),
            "calculators": [state_of(calculator) for calculator in self._calculators()],
        }

    def set_state(self, state: SavedState) -> None:
        """Continue from `get_state` of an integrator that was made with the same arguments."""
        for key, part, name in (
            ("split", self._split, "reference"),
            ("barostat", self._barostat, "pressure"),
        ):
            if (state.get(key) is None) != (part is None):
                raise InputError(
                    f"a state can only be continued with a {name} if it was made with one, and not otherwise"
                )
        if self._barostat:
            self._barostat.set_state(state["barostat"])
        if self._split:
            self._split.set_state(state["split"])
        self.nsteps, self._moves_made = int(state["steps"]), int(state.get("moves_made") or 0)
        self.atoms.positions = state["positions"]
        self.atoms.set_momenta(state["momenta"], apply_constraint=False)
        self.rng.bit_generator.state = json.loads(state["rng"])
        calculators = self._calculators()
        # The first release kept no state of a wrapped calculator, and so only one entry for all beads.
        if any(saved is not None for saved in state["calculators"]):
            for calculator, saved in zip(calculators, state["calculators"], strict=True):
                restore(calculator, saved)
        self._ledger.set_state(state.get("ledger"))
        self._results = state["results"]
        self._evaluated_at = state["evaluated_at"]
        self._evaluated_by = calculators[0]
        self._started = self._evaluated_at is not None

    def _add_barostat(self, *arguments: Any, beads: int, friction: float) -> None:
        run = {"kT": self._kT, "degrees_of_freedom": self.degrees_of_freedom, "timestep": self.dt}
        self._barostat = barostat_for(self.atoms, *arguments, beads=beads, friction=friction, **run)

    def _load(self, beads: list[Results], offsets: np.ndarray) -> Load:
        if self._split:
            return self._split.load(offsets)
        forces = np.array([results["forces"] for results in beads])
        return Load(forces, offsets, self._results["stress"], joint_covariances(beads), offsets)

    def _stretch(self) -> None:
        """Half a step of the cell's own motion."""
        if self._barostat:
            self._barostat.stretch(self.dt / 2)

    def _move(self) -> None:
        raise NotImplementedError

    def _calculators(self) -> list[Any]:
        return self._split.calculators if self._split else [calculator_of(self.atoms)]

    @property
    def _holds_results(self) -> bool:
        """Whether observers get the results from a stand-in, since the calculator is not at the atoms."""
        return self._split is not None

    def _show(self) -> None:
        if self._running:
            self.atoms.calc = holding(self.atoms, self._results)

    def _evaluate_split(self, split: SplitForces, positions: np.ndarray) -> tuple[Results, list[Results]]:
        found = split.evaluate(
            positions,
            self.atoms.cell.array,
            self._moves_made,
            bool(self.atoms.pbc.all()),
            bool(self._barostat),
        )
        if self._barostat and not split.has_stress:
            self._barostat.check({})
        if message := split.resonance(self.dt):
            self._warn_once("resonance", message)
        return found

    def _geometry(self) -> np.ndarray:
        return np.concatenate([self.atoms.positions, self.atoms.cell.array])

    def _evaluate(self) -> Results:
        return evaluate(self.atoms, self._noise_finder, with_stress=bool(self._barostat))

    def _ensure_evaluated(self) -> None:
        geometry, calculator = self._geometry(), self._calculators()[0]
        if calculator is not self._evaluated_by or not np.array_equal(geometry, self._evaluated_at):  # type: ignore[arg-type]
            results = self._evaluate()
            if self._barostat:
                self._barostat.check(results)
            self._results, self._evaluated_at, self._evaluated_by = results, geometry, calculator
            self._show()

    def _make_projector(self, weights: np.ndarray) -> np.ndarray:
        """The projector on allowed motion, in coordinates where the centre of mass is Σ weights · x."""
        projector = np.diag(self._free.astype(float))
        if self._holds_centre:
            for axis in range(3):
                normal = np.zeros(len(weights))
                normal[axis::3] = (weights * self._free)[axis::3]
                if normal.any():
                    projector -= np.outer(normal, normal) / (normal @ normal)
        return projector

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, QMCWarning, stacklevel=2)


def _free_coordinates(atoms: Atoms, fixcm: bool) -> tuple[np.ndarray, bool]:
    """Which of the 3N coordinates may move, and whether the centre of mass is held."""
    free = np.ones((len(atoms), 3), dtype=bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            free[constraint.index] = False
        elif isinstance(constraint, FixCartesian):
            free[constraint.index] &= ~np.asarray(constraint.mask, dtype=bool)
        elif type(constraint) is FixCom:
            fixcm = True
        else:
            raise InputError(
                f"the constraint {type(constraint).__name__} is not supported in dynamics: "
                "FixAtoms, FixCartesian and FixCom are"
            )
    return free.ravel(), fixcm


def _common_generator(atoms: Atoms, comm: Any) -> np.random.Generator:
    """A generator that is the same on all ranks that share the calculator."""
    if (seed := seed_of(atoms.calc)) is not None:
        # The geometry keeps a second integrator on the same calculator from repeating the first's numbers.
        return np.random.default_rng([seed, zlib.crc32(atoms.positions.tobytes())])
    return np.random.default_rng(ase.parallel.broadcast(np.random.SeedSequence().entropy, comm=comm))
