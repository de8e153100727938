"""Python's side of the compiled chain: buffers for one pack of walkers, and its records as arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qmcforce.kernels.lanes import WIDTH, Array, plain, zeros_for
from qmcforce.realspace.hamiltonian.local_energy import Hamiltonian, make_tape
from qmcforce.realspace.sampling.chain import Randoms, Records, run_chain
from qmcforce.realspace.sampling.metropolis import Moves
from qmcforce.realspace.sampling.visits import Emphasis, Tilting, no_visits
from qmcforce.realspace.sampling.warp import make_warp
from qmcforce.structure.images import wrapped
from qmcforce.wavefunctions.trial import Trial, make_walkers, number_kind, precision, variant

# One sweep in ten takes long steps, so that electrons can cross between distant atoms.
_LONG_STEP_SHARE, _LONG_STEP_FACTOR = 0.1, 3.0
_BUFFER_NUMBERS = 2**16  # for each lane


@dataclass(frozen=True)
class Measure:
    """What to record besides the energy."""

    slopes: bool = False
    jastrow: bool = False
    orbitals: bool = False
    following: bool = False  # it needs either kind of slopes
    spins_together: bool = False  # in `following_sums`
    density_waves: int = 0
    bare_slopes: bool = False
    positions: bool = False


@dataclass(frozen=True)
class Batch:
    """Consecutive samples of one pack. The first axis is the step and the last the walker.

    Those by parameters, and the density waves, keep the precision of the kernels.
    """

    weights: np.ndarray
    energies: np.ndarray
    node_proximity: np.ndarray
    acceptance: np.ndarray
    slopes: np.ndarray  # (steps, 2, 3·atoms + 6, walkers) of the local energy, and of ln(|Ψ| √Jacobian)
    parameter_slopes: np.ndarray  # (steps, 2, coefficients, walkers)
    density_waves: np.ndarray  # (steps, waves, 2, walkers) real and imaginary parts
    orbital_sums: np.ndarray
    following_sums: np.ndarray  # (2, spins, functions, orbitals, walkers)
    # The imaginary parts of `energies` and `parameter_slopes`, if the coefficients can change the phase of Ψ.
    imaginary: tuple[np.ndarray, np.ndarray] | None = None
    bare_slopes: np.ndarray = field(default_factory=lambda: np.zeros(0))  # see `Records`
    positions: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (steps, electrons, 3, walkers)


def buffer_kind(trial: Trial) -> tuple[str, int, int]:
    return number_kind(trial), trial.jastrow.radial.n_up, trial.jastrow.radial.n_electrons


class Pack:
    """One thread's working memory. It serves every twist with the same `buffer_kind`."""

    _entry_point = run_chain
    _make_tape: Callable[[Trial, Hamiltonian], Any] = staticmethod(make_tape)

    def __init__(self, trial: Trial, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian, self._precision, self._zeros = (
            hamiltonian,
            precision(trial),
            zeros_for(trial.basis.centres),
        )
        self.walkers = make_walkers(trial)
        self.tape = self._make_tape(trial, hamiltonian)
        self._n_atoms, self._n_electrons = len(trial.basis.centres), hamiltonian.coulomb.n_electrons
        self._warp = make_warp(trial.basis.lattice, trial.jastrow.couplings.charges)

    def longest_batch(self, sweeps: int) -> int:
        numbers = 4 * self._n_electrons * (sweeps + 1) + 6 * self._n_atoms
        return int(np.clip(_BUFFER_NUMBERS // numbers, 1 + 32 // (sweeps + 1), 1024))

    def prepare(self, trial: Trial, moves: Moves, announce: Callable[[], None]) -> None:
        """Load or compile the machine code."""
        rng = np.random.default_rng(0)
        randoms, records = self.draw(rng, 0, 0, 1.0), self._records(trial, Measure(), 0)
        arguments = trial, self.hamiltonian, moves, self._warp, self.walkers, self.tape, randoms, records
        further = self._further_arguments(trial, randoms, records, rng)
        self._entry_point.prepare(variant(trial), arguments + further, announce)

    def run(
        self,
        trial: Trial,
        moves: Moves,
        electrons: np.ndarray,
        rng: np.random.Generator,
        *,
        steps: int,
        sweeps: int,
        step: float,
        measure: Measure,
    ) -> Batch:
        """Advance `electrons` (walkers, electrons, 3) in place, and bring them back into the cell.

        Far away they would lose their digits. The jump multiplies Ψ by the twist's phase, which the next
        chain picks up, since it starts by computing Ψ afresh.
        """
        positions = plain(self.walkers.particles)[: self._n_electrons]
        positions[...] = electrons.transpose(1, 2, 0)
        batch = self._chain(trial, moves, self.draw(rng, steps, sweeps, step), measure, rng)
        electrons[...] = wrapped(positions.transpose(2, 0, 1).astype(float), trial.basis.lattice.cell)
        return batch

    def visit(
        self,
        trial: Trial,
        positions: np.ndarray,
        rng: np.random.Generator,
        measure: Measure,
        emphasis: Emphasis | None = None,
        tilting: Tilting | None = None,
    ) -> Batch:
        """Measure at `positions` (steps, electrons, 3, walkers), with no moves."""
        randoms = self.draw_visits(rng, positions)
        visits = randoms.visits
        if emphasis:
            visits = visits._replace(
                weights=self._filled("real", emphasis.weights, 1),
                damping=emphasis.damping.polynomial.coef[::-1].astype(self._precision.real),
                onset=float(emphasis.damping.onset),
            )
        if tilting:
            visits = visits._replace(
                tilts=self._filled("vector", tilting.vectors, 3), frequency=float(tilting.frequency)
            )
            if tilting.turns is not None:
                plain(randoms.rotations)[...] = tilting.turns[:, None]
        standing = Moves(np.zeros(self._n_atoms, self._precision.real), 0.0)
        return self._chain(trial, standing, randoms._replace(visits=visits), measure, rng)

    def draw_visits(self, rng: np.random.Generator, positions: np.ndarray) -> Randoms:
        randoms = self.draw(rng, len(positions), 0, 0.0)
        visits = randoms.visits._replace(positions=self._filled("vector", positions, 2))
        return randoms._replace(visits=visits)

    def _filled(self, kind: str, values: np.ndarray, axes: int) -> Array:
        array = self._zeros(kind, *values.shape[:axes])
        plain(array)[...] = values
        return array

    def _further_arguments(
        self, trial: Trial, randoms: Randoms, records: Records, rng: np.random.Generator
    ) -> tuple[Any, ...]:
        """What the entry point of another kind of trial function takes after those of `run_chain`."""
        return ()

    def _completed(self, batch: Batch, further_arguments: tuple[Any, ...]) -> Batch:
        """With whatever it has recorded in those."""
        return batch

    def _chain(
        self, trial: Trial, moves: Moves, randoms: Randoms, measure: Measure, rng: np.random.Generator
    ) -> Batch:
        steps, sweeps = randoms.steps.shape
        records = self._records(trial, measure, steps)
        further = self._further_arguments(trial, randoms, records, rng)
        self._entry_point(
            trial, self.hamiltonian, moves, self._warp, self.walkers, self.tape, randoms, records, *further
        )
        batch = Batch(
            weights=_doubled(records.weights),
            energies=_doubled(records.energies),
            node_proximity=_doubled(records.node_proximity),
            acceptance=_doubled(records.accepted) / max(sweeps * self._n_electrons, 1),
            slopes=_slopes(records.slopes),
            parameter_slopes=plain(records.parameter_slopes),
            density_waves=plain(records.density_waves),
            orbital_sums=records.orbital_sums,
            following_sums=_numbers(records.following_sums),
            bare_slopes=plain(records.bare_slopes),
            positions=plain(records.positions),
        )
        return self._completed(batch, further)

    def draw(self, rng: np.random.Generator, steps: int, sweeps: int, step: float) -> Randoms:
        n, zeros, real = self._n_electrons, self._zeros, self._precision.real
        randoms = Randoms(
            steps=step * np.where(rng.random((steps, sweeps)) < _LONG_STEP_SHARE, _LONG_STEP_FACTOR, 1.0),
            normals=zeros("vector", steps, sweeps, n),
            uniforms=zeros("real", steps, sweeps, n),
            rotations=zeros("real", steps, n, 4 if self.tape.spheres.strengths.size else 0),
            visits=no_visits(n, zeros, real),
        )
        rng.standard_normal(dtype=real, out=plain(randoms.normals))
        rng.random(dtype=real, out=plain(randoms.uniforms))
        rng.standard_normal(dtype=real, out=plain(randoms.rotations))
        return randoms

    def _records(self, trial: Trial, measure: Measure, steps: int) -> Records:
        part, zeros = trial.antisymmetric, self._zeros
        following = 2 * measure.following, 2 - measure.spins_together, *part.by_function.shape[1:]
        return Records(
            weights=zeros("real", steps),
            energies=zeros("real", steps),
            node_proximity=zeros("real", steps),
            accepted=zeros("real", steps),
            slopes=zeros("vector", steps, 2, self._n_atoms + 2 if measure.slopes else 0),
            bare_slopes=zeros("vector", steps, (self._n_electrons + self._n_atoms + 2) * measure.bare_slopes),
            parameter_slopes=zeros("real", steps, 2, len(self.tape.log.parameters) if measure.jastrow else 0),
            density_waves=zeros("complex", steps, measure.density_waves),
            positions=zeros("vector", steps, self._n_electrons * measure.positions),
            orbital_sums=np.zeros(
                (2 if measure.orbitals else 0, part.form.n_derivatives),
                np.result_type(part.by_function, float),
            ),
            following_sums=zeros(number_kind(trial), *following),
        )


def from_lanes(array: np.ndarray) -> np.ndarray:
    """(steps, …, walkers) as (samples, …)."""
    return np.moveaxis(array, -1, 1).reshape(len(array) * array.shape[-1], *array.shape[1:-1])


def to_lanes(array: np.ndarray) -> np.ndarray:
    """The reverse, for whole packs in double precision."""
    return np.moveaxis(array.reshape(len(array) // WIDTH, WIDTH, *array.shape[1:]), 1, -1)


def _doubled(array: Array) -> np.ndarray:
    return plain(array).astype(float, copy=False)


def _slopes(array: Array) -> np.ndarray:
    """With the components in one axis. Those by the nuclei sum to zero, which rounding must not spoil."""
    slopes = _doubled(array)
    if slopes.size and plain(array).dtype != float:
        slopes[:, :, :-2] -= slopes[:, :, :-2].mean(axis=2, keepdims=True)
    return slopes.reshape(len(slopes), 2, 3 * slopes.shape[2], slopes.shape[4])


def _numbers(array: Array) -> np.ndarray:
    values = plain(array)
    return values if values.ndim == array.ndim + 1 else values[..., 0, :] + 1j * values[..., 1, :]
