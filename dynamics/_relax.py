"""Geometry optimisation that knows the error bars of its forces."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from ase import Atoms
from ase.filters import Filter, StrainFilter, UnitCellFilter
from ase.optimize.optimize import Dynamics

from qmcforce.dynamics import _coordinates
from qmcforce.dynamics._checks import count, positive
from qmcforce.dynamics._evaluation import (
    calculator_of,
    default_communicator,
    evaluate,
)
from qmcforce.dynamics._noise import NoiseFinder, Results
from qmcforce.dynamics._reaching import SavedState, Steering, restore, state_of
from qmcforce.dynamics._search import Search, longest
from qmcforce.errors import InputError

# Far from the minimum, forces are sampled to this fraction of their RMS size, and to 1 eV/Å at worst.
_DESCENT_PRECISION = 0.15
_LARGEST_ERROR = 1.0


class NoisyRelax(Dynamics):
    """Finds a minimum from noisy forces, and says how well it is known.

    `atoms` may be an ASE cell filter, to relax at a pressure. No atom moves by more than `maxstep` Å at a
    time, apart from the small spread of the final points. The run has converged when the force averaged over
    the last evaluations is below `fmax` on every atom, and its RMS error along a free direction is below
    `error_fraction` · `fmax`.

    If the calculator, or one that it wraps, has a `target_force_error`, that is changed from step to step
    and put back at the end. Otherwise the noise is averaged away over more steps.

    After `run`, the atoms are at the best estimate of the minimum, where no force has been computed.
    `positions_error` (N, 3) and `cell_error` (3, 3) are its standard errors in Å, rigid motion apart.
    """

    def __init__(
        self,
        atoms: Atoms | Filter,
        *,
        maxstep: float = 0.2,
        error_fraction: float = 1 / 3,
        logfile: IO[str] | str | None = None,
        loginterval: int = 1,
        **kwargs: Any,
    ) -> None:
        self.maxstep = positive("maxstep", maxstep)
        self.error_fraction = positive("error_fraction", error_fraction)
        if not isinstance(atoms, Atoms | Filter) or len(atoms) == 0:
            raise InputError("NoisyRelax needs an Atoms object with atoms in it, or an ASE filter around one")
        self._atoms = _coordinates.atoms_behind(atoms)
        self._moves_cell = isinstance(atoms, UnitCellFilter | StrainFilter)
        if self._moves_cell and not self._atoms.pbc.any():
            raise InputError("only a periodic structure has a cell to relax")
        self.fmax = 0.1  # ASE 3.26 calls `todict` as it opens a trajectory
        kwargs.setdefault("comm", default_communicator())
        super().__init__(atoms, loginterval=loginterval, **kwargs)
        self.positions_error = np.full((len(self._atoms), 3), np.nan)
        self.cell_error = np.full((3, 3), np.nan)
        self._search = Search.start(atoms.get_positions().size)
        self._symmetries = 2
        self._results: Results = {}
        self._left_at = np.zeros(0)
        self._steering: Steering | None = None
        self._noise_finder = NoiseFinder()
        # A calculator's target is a mean over all components, of which the free directions can be the worst.
        self._error_per_target = 1.0
        if logfile is not None:
            self.attach(self._write_log, loginterval, self.openfile(logfile, mode="a", comm=self.comm))

    @property
    def results(self) -> Results:
        """The calculator's results at the last geometry evaluated."""
        return self._results

    def get_residual(self) -> tuple[float, float]:
        """What `converged` judges, in eV/Å: the largest averaged force, and its RMS error in a direction."""
        estimate = self._search.estimate(self.maxstep)
        return longest(estimate.force), float(estimate.force_error)

    def get_minimum(self) -> tuple[Atoms, np.ndarray, np.ndarray]:
        """The best estimate so far, with the errors of its positions and cell. The atoms do not move."""
        estimate, evaluated = self._search.estimate(self.maxstep), self._geometry()
        # Exact forces have been checked where the atoms are, and nowhere else.
        if self._search.variances.any():
            self._place(estimate.position)
        minimum = self._atoms.copy()
        errors = _coordinates.cartesian_errors(self.atoms, estimate.covariance)
        self._set_geometry(evaluated)
        return minimum, *errors

    def converged(self) -> bool:
        search = self._search
        if not len(search.positions):
            return False
        force, error = self.get_residual()
        if not search.variances.any():
            return force < self.fmax
        return search.cloud_size > search.cycle and force < self.fmax and error <= self._final_error()

    def irun(self, fmax: float = 0.1, steps: int = 60) -> Iterator[bool]:
        """Yield after every evaluation whether the run has converged; at the end, move to the estimate."""
        self.fmax = positive("fmax", fmax)
        self.max_steps = self.nsteps + count("steps", steps, least=0)
        steering = self._steering = Steering(calculator_of(self._atoms))
        try:
            if not np.array_equal(self._geometry(), self._left_at):
                self._search = Search.start(self.atoms.get_positions().size)
                self._symmetries = 2
                self._evaluate(self._next_error())
                self.call_observers()
            done = self.converged()
            yield done
            while not done and self.nsteps < self.max_steps:
                self.step()
                self.nsteps += 1
                self.call_observers()
                done = self.converged()
                yield done
            self._settle()
        finally:
            self._steering = None
            steering.put_back()

    def run(self, fmax: float = 0.1, steps: int = 60) -> bool:
        """Take at most `steps` more steps, and return whether the run has converged."""
        return list(self.irun(fmax, steps))[-1]

    def step(self) -> None:
        """Move, and evaluate the forces there. If that fails, the atoms go back to where they were."""
        if not len(self._search.positions):
            self._evaluate(self._next_error())
        before = self._geometry()
        try:
            self._place(self._search.next_position(self.fmax, self.maxstep))
            self._evaluate(self._next_error())
        except BaseException:
            self._set_geometry(before)
            raise

    def todict(self) -> dict[str, Any]:
        return {
            "type": "optimization",
            "optimizer": type(self).__name__,
            "maxstep": self.maxstep,
            "error_fraction": self.error_fraction,
            "fmax": self.fmax,
        }

    def get_state(self) -> SavedState:
        """All that `set_state` needs to continue bit for bit, the calculator's own state included."""
        return {
            "steps": self.nsteps,
            "geometry": self._geometry(),
            "left_at": self._left_at,
            "search": self._search.get_state(),
            "symmetries": self._symmetries,
            "error_per_target": self._error_per_target,
            "results": self._results,
            "calculator": state_of(self._atoms.calc),
        }

    def set_state(self, state: SavedState) -> None:
        """Continue from `get_state` of an optimiser made with the same arguments and starting cell."""
        self.nsteps, self._symmetries = int(state["steps"]), int(state["symmetries"])
        self._set_geometry(state["geometry"])
        self._left_at, self._results = state["left_at"], state["results"]
        self._search, self._error_per_target = Search.from_state(state["search"]), state["error_per_target"]
        restore(self._atoms.calc, state["calculator"])

    def _final_error(self) -> float:
        return self.error_fraction * self.fmax

    def _cloud_error(self) -> float:
        """The error of one evaluation at which a single cloud is precise enough, with a little to spare."""
        return 0.95 * self._final_error() * float(np.sqrt(self._search.cycle))

    def _next_error(self) -> float:
        search, finest = self._search, self._cloud_error()
        if not len(search.positions):
            return max(finest, min(3 * finest, _LARGEST_ERROR))
        if search.cloud_size:
            return finest
        signal = np.sqrt(max(np.mean(search.forces[-1] ** 2) - search.variances[-1], 0.0))
        return max(finest, min(float(_DESCENT_PRECISION * signal), _LARGEST_ERROR))

    def _evaluate(self, target_error: float) -> None:
        asked = target_error / self._error_per_target
        if self._steering:
            self._steering.aim_at(asked)
        # A calculator that computes only what is asked for gives the forces with the stress.
        stress = {"stress": self._atoms.get_stress(apply_constraint=False)} if self._moves_cell else {}
        self._results = evaluate(self._atoms, self._noise_finder) | stress
        forces, covariance, allowed = _coordinates.generalised_forces(self.atoms, self._results)
        self._symmetries = min(self._symmetries, _coordinates.symmetries_shown(self._atoms, self._results))
        basis = _coordinates.without_rigid_motion(self.atoms, allowed, self._symmetries)
        search = self._search
        search.add(self.atoms.get_positions().ravel(), forces, covariance, basis)
        self._left_at = self._geometry()

        error = np.sqrt(search.variances[-1])
        self._error_per_target = float(np.clip(error / asked, 1.0, 3.0))
        at_finest = not self._steering or min(error, target_error) <= 1.5 * self._cloud_error()
        near = longest(search.forces[-1]) < self.fmax + 2.5 * error
        if not search.cloud_size and error > 0 and at_finest and near:
            search.cloud_size = 1

    def _settle(self) -> None:
        minimum, self.positions_error, self.cell_error = self.get_minimum()
        self._left_at = np.concatenate([minimum.positions, minimum.cell.array])
        self._set_geometry(self._left_at)

    def _place(self, position: np.ndarray) -> None:
        self.atoms.set_positions(position.reshape(-1, 3))

    def _geometry(self) -> np.ndarray:
        return np.concatenate([self._atoms.positions, self._atoms.cell.array])

    def _set_geometry(self, geometry: np.ndarray) -> None:
        self._atoms.positions, self._atoms.cell.array[:] = geometry[:-3], geometry[-3:]

    def _write_log(self, file: IO[str]) -> None:
        name = type(self).__name__
        if self.nsteps == 0:
            file.write(f"{'':{len(name)}}  Step     Time {'Energy':>15} {'fmax':>10} {'error':>10}\n")
        force, error = self.get_residual()
        energy, now = self._results["energy"], time.strftime("%H:%M:%S")
        file.write(f"{name}: {self.nsteps:4d} {now} {energy:15.6f} {force:10.4f} {error:10.4f}\n")
        file.flush()
