"""What FCIQMC, CCMC and DMQMC have in common as sources for the stopping rule."""

from __future__ import annotations

import abc
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qmcforce.estimates.blocks import blocking_curve
from qmcforce.estimates.estimate import Columns, Estimate, Part
from qmcforce.orbital.determinants.densities import Densities, receive_probes
from qmcforce.orbital.determinants.rows import (
    DENOMINATOR,
    NUMERATOR,
    SAMPLES,
    TRACE,
    chain_factors,
    ratio_of,
    ratios,
)
from qmcforce.orbital.determinants.space import DeterminantSpace
from qmcforce.orbital.determinants.swarm import Shard, Swarm
from qmcforce.orbital.determinants.tuning import Tuning
from qmcforce.orbital.hamiltonian.sensitivity import Sensitivity
from qmcforce.orbital.slopes.last_stage import LastStage
from qmcforce.runtime.parallel import Team
from qmcforce.seams import Run
from qmcforce.store.tree import Tree

_WALKERS_PER_THREAD, _LONGEST_CURVE = 16_000, 2000


class Incoherent(Exception):
    """The walkers are too few to overcome the sign problem. The text says how that shows."""


class DensityMap(NamedTuple):
    """From density matrices in the walkers' orbitals to the last stage."""

    stage: LastStage
    hamiltonian: Any  # the `OrbitalHamiltonian` in those orbitals
    orbitals: np.ndarray

    def row(self, densities: Densities) -> np.ndarray:
        """The trace, and times that the energy, the slopes, the dipole and the density matrix."""
        hamiltonian, two = self.hamiltonian, (densities.two + densities.two.transpose(2, 3, 0, 1)) / 2
        found = Sensitivity.of_densities(hamiltonian, densities.one, two)
        found.constant = trace = float(densities.trace[0])
        energy = trace * hamiltonian.constant + np.vdot(found.one_body, hamiltonian.one_body)
        energy += np.vdot(found.vectors, hamiltonian.vectors) / 2
        slopes, dipole, density = self.stage.derivatives(found.before_rotation(self.orbitals))
        return np.concatenate([[trace, energy], slopes, dipole, density.ravel()])


class WalkSetting(NamedTuple):
    space: DeterminantSpace
    run: Run
    density_map: DensityMap | None
    pool: Executor
    afford: Callable[[float], None]
    keep: Callable[[], None]  # called after each block


class DeterminantWalk(abc.ABC):
    """Energies are counted from the reference's. Every rank holds the same rows."""

    ends, fewest_blocks, first_walkers = 1, 32, 2000
    has_bias = True  # that falls with the number of walkers

    def __init__(self, setting: WalkSetting, columns: int) -> None:
        self.setting, self.space, self.run, self._columns = setting, setting.space, setting.run, columns
        self.tuning = Tuning(self.space, self.run.settings.walker_timestep_au)
        self.walkers, self.time, self._counter = 0, 0.0, 0
        self.rows: list[np.ndarray] = []
        self.curve: list[list[float]] = []  # time, population, shift and projected energy
        self._make_swarm(1)

    def _make_swarm(self, walkers: int) -> None:
        """A thread with few walkers would mostly wait."""
        setting, team = self.setting, self.run.team
        threads = int(
            np.clip(walkers * self._columns // (_WALKERS_PER_THREAD * team.size), 1, self.run.threads)
        )
        self.swarm = Swarm(self.space, self.ends, self._columns, team, threads, setting.pool, setting.afford)
        self._densities = [
            Densities.zeros(self.space.size // 2) for _ in range(threads * bool(setting.density_map))
        ]

    def prepare(self, walkers: int) -> None:
        """Reach equilibrium with so many walkers, from where the last ones were. May raise `Incoherent`."""
        earlier, self.rows = self.swarm.to_tree() if self.walkers else None, []
        self._make_swarm(walkers)
        if earlier:
            self.swarm.restore(earlier)
        growth, self.walkers = walkers / self.walkers if self.walkers else 0.0, walkers
        self._equilibrate(growth)

    @abc.abstractmethod
    def _equilibrate(self, growth: float) -> None:
        """`growth` is the ratio to the last number of walkers, or zero for a fresh start."""

    @abc.abstractmethod
    def _measure_block(self, samples: int) -> list[float]:
        """The first four of a row."""

    @property
    def block_samples(self) -> int:
        return self.tuning.steps_in(1)

    @property
    def fewest_samples(self) -> int:
        return self.fewest_blocks * self.block_samples

    def reseed(self) -> None:
        """Before each block, so that a checkpoint needs no state of the streams."""
        self._counter += 1
        self.swarm.seed(self.run.seeds, self._counter)

    def note(self, population: float, shift: float, energy: float) -> None:
        self.curve.append([self.time, population, shift, energy])
        if len(self.curve) > _LONGEST_CURVE:
            del self.curve[1::2]

    def advance(self, samples: float, exactly: bool = False) -> None:
        """A fixed number of samples is cut into enough blocks for an error bar."""
        length = self.block_samples
        if exactly:
            length = int(min(length, samples, -(-(samples + sum(own[SAMPLES] for own in self.rows)) // 8)))
        self.reseed()
        row = np.array(self._measure_block(length))
        if (density_map := self.setting.density_map) is not None:
            total = Densities(*(np.sum(own, axis=0) for own in zip(*self._densities, strict=True)))
            row = np.append(row, self.run.team.sum(density_map.row(total)))
            for array in (array for own in self._densities for array in own):
                array[...] = 0
        self.rows.append(row)
        self.setting.keep()

    def densities_of(self, shard: Shard) -> Densities:
        return self._densities[shard.thread]

    def receive_probes(self, scale: float) -> None:
        delivered = self.swarm.deliver()

        def receive(shard: Shard) -> None:
            for mail, count in delivered:
                receive_probes(
                    shard.store, mail, count, shard.thread, scale, shard.scratch, self.densities_of(shard)
                )

        self.swarm.each(receive)

    def _check(self, rows: np.ndarray, final: bool) -> None:  # noqa: B027
        """Raise `Incoherent` if that shows."""

    def _usable(self, rows: np.ndarray) -> np.ndarray:
        """Only the later half, if the first quarter's energy was still far from it."""
        quarter, half = rows[: len(rows) // 4], rows[len(rows) // 2 :]
        if len(rows) < self.fewest_blocks:
            return rows
        (early, _), (late, error) = (ratio_of(own, NUMERATOR, DENOMINATOR) for own in (quarter, half))
        return half if abs(early - late) > 8 * error else rows

    def estimate(self, final: bool = False) -> Estimate:
        samples, rows = round(sum(own[SAMPLES] for own in self.rows)), self._usable(np.array(self.rows))
        density_map, team = self.setting.density_map, self.run.team
        columns = density_map.stage.columns if density_map else Columns()
        above = np.append(NUMERATOR, TRACE + 2 + np.arange(columns.n_slopes))
        values, residuals = ratios(
            rows, above, np.append(DENOMINATOR, [TRACE] * columns.n_slopes).astype(int)
        )
        values[0] += self.space.energy
        factors = chain_factors(residuals, columns.parts) * team.is_root
        estimate = Estimate.from_columns(columns, values, factors, team, 0.0, samples)
        if final or samples >= self.fewest_samples:
            self._check(rows, final)
        if not final:
            return estimate
        extras: dict[str, Any] = {
            "blocking": blocking_curve(residuals[..., 0], rows[:, SAMPLES].sum(), Team())
        }
        if density_map:
            rest = np.arange(TRACE + 2 + columns.n_slopes, rows.shape[1])
            dipole, density = np.split(rest, [len(rest) - density_map.stage.functions**2])
            extras["density_energy"] = ratio_of(rows, TRACE + 1, TRACE)
            for name, own, shape in (
                ("dipole", dipole, (len(dipole),)),
                ("density_matrix", density, (density_map.stage.functions,) * 2),
            ):
                values, residuals = ratios(rows, own, np.full(len(own), TRACE))
                errors = (
                    np.linalg.norm(chain_factors(residuals, [slice(None)]), axis=0) if len(own) else values
                )
                extras[name] = Part(values.reshape(shape), errors.reshape(shape), np.zeros((0, 0)))
        return replace(estimate, extras=extras)

    @abc.abstractmethod
    def own_results(self, estimate: Estimate) -> tuple[dict[str, Any], list[str]]:
        """Those that only this method has, in eV, and its labels."""

    def to_tree(self) -> Tree:
        """All ranks call it, between blocks."""
        tuned = {"step": self.tuning.step, "single_share": self.tuning.generator.single_share}
        place = {"walkers": self.walkers, "time": self.time, "counter": self._counter}
        return (
            tuned
            | place
            | {"rows": np.array(self.rows), "curve": np.array(self.curve), "swarm": self.swarm.to_tree()}
        )

    def restore(self, tree: Tree) -> None:
        self.tuning.step, self.tuning.generator = (
            tree["step"],
            self.tuning.generator._replace(single_share=tree["single_share"]),
        )
        self.walkers, self.time, self._counter = tree["walkers"], tree["time"], tree["counter"]
        self.rows, self.curve = list(tree["rows"]), tree["curve"].tolist()
        self._make_swarm(self.walkers)
        self.swarm.restore(tree["swarm"])
