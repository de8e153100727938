"""The populations of a projection at one spacing or time step, and how they come to equilibrium.

Every thread and twist has a population of its own, so no walker ever travels. The populations' correcting
factors weigh them against each other.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmcforce.errors import QMCWarning, RunError
from qmcforce.kernels.lanes import WIDTH
from qmcforce.realspace.hamiltonian.local_energy import Hamiltonian
from qmcforce.realspace.projection.health import generation_fault
from qmcforce.realspace.projection.population import Generations, Propagator
from qmcforce.realspace.projection.schemes import Scheme
from qmcforce.realspace.projection.slow_modes import AtomFeatures, decay_generations, lagged_squares
from qmcforce.realspace.sampling.pack import buffer_kind
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.runtime.progress import Progress

# Equilibration takes so many decay times, for walkers from VMC and for those that were projected before.
_DECAYS_FROM_VMC, _DECAYS_IF_PROJECTED = 5.0, 3.0
# In 1/hartree: its first stage, and the slowest decay that is waited for.
_FIRST_STAGE, LONGEST_DECAY = 3.0, 20.0
# The decay time needs this much time from all walkers and atoms together, or a quarter along a trajectory.
_WATCHED_TIME = 4000.0
# The twists have much the same modes, so a few are watched.
_WATCHED_TWISTS = 4

# Called on a worker thread with the twist, the thread and the generations.
Sink = Callable[[int, int, Generations], None]


@dataclass(frozen=True, eq=False)
class InitialPopulations:
    """What a projection starts from."""

    hamiltonians: list[Hamiltonian]  # for each twist
    populations: list[np.ndarray]  # likewise, (threads, …) of `make_population`
    energies: np.ndarray  # (twists,) rough
    duration: float  # of a generation


class Branching:
    """`initial.populations` is advanced in place."""

    def __init__(
        self,
        sampler: Sampler,
        scheme: Scheme,
        initial: InitialPopulations,
        traced: bool,
        seeds: np.random.SeedSequence,
    ) -> None:
        self.sampler, self.scheme, self.team = sampler, scheme, sampler.team
        self.populations, self._references = initial.populations, initial.energies
        self.duration = scheme.whole_duration(initial.duration, traced)
        self.strides = scheme.strides(self.duration) if traced else 0
        threads, self.packs = initial.populations[0].shape[:2]
        self.shape = len(initial.populations), threads, self.packs * WIDTH
        twists = zip(sampler.trials, initial.hamiltonians, strict=True)
        examples = {buffer_kind(trial): (trial, hamiltonian) for trial, hamiltonian in twists}
        self._propagators = [
            {
                kind: Propagator(trial, hamiltonian, *seeds.spawn(1))
                for kind, (trial, hamiltonian) in examples.items()
            }
            for _ in range(threads)
        ]
        self.rngs = [np.random.default_rng(seed) for seed in seeds.spawn(threads)]
        sweeps_per_round = sampler.steps_per_round * (sampler.sweeps + 4)
        self.steps_per_round = max(2, int(sweeps_per_round / (self.packs * scheme.work(self.duration))))
        self.decay_time = 0.0
        self.mean_weights = np.zeros((*self.shape[:2], 0))  # of the generations of the equilibration

    def propagator(self, twist: int, thread: int) -> Propagator:
        return self._propagators[thread][buffer_kind(self.sampler.trials[twist])]

    def generations_in(self, time: float) -> int:
        return math.ceil(time / self.duration - 1e-9)

    def equilibrate(self, progress: Progress, projected: bool) -> None:
        """Go on for several decay times of the slowest mode, which is measured meanwhile."""
        sampler, (n_twists, threads, _) = self.sampler, self.shape
        for twist, trial in enumerate(sampler.trials):
            rules = self.scheme.rules(self.duration, 0.0)
            self.propagator(twist, 0).prepare(trial, rules, progress.compiling)
        watched = {
            twist: AtomFeatures(sampler.model.system, sampler.trials[twist].antisymmetric.n_up)
            for twist in range(0, n_twists, math.ceil(n_twists / _WATCHED_TWISTS))
        }
        seen: dict[tuple[int, int], list] = {(twist, k): [] for twist in watched for k in range(threads)}
        growth: list[list[list[float]]] = [[[] for _ in range(threads)] for _ in range(n_twists)]
        sums = np.zeros((n_twists, threads, 2))

        def record(twist: int, thread: int, generations: Generations) -> None:
            weights = generations.mean_weights
            sums[twist, thread] += weights.sum(), (weights * generations.mean_energies).sum()
            growth[twist][thread].extend(generations.weights.mean(axis=(1, 2)))
            if twist in watched:
                seen[twist, thread].append((watched[twist](generations.electrons), generations.sources))

        histories = len(seen) * self.shape[2] * self.team.size * len(sampler.model.system.symbols)
        watched_time = _WATCHED_TIME / (4 if projected else 1) / histories
        done, wanted = 0, max(self.generations_in(max(_FIRST_STAGE, watched_time)), 8)
        decays = _DECAYS_IF_PROJECTED if projected else _DECAYS_FROM_VMC
        while done < wanted:
            for step in range(done, wanted, self.steps_per_round):
                self.run(min(wanted - step, self.steps_per_round), record)
                progress.update(None, f"equilibration {min((step + self.steps_per_round) / wanted, 1):.0%}")
            done, (weights, weighted_energies) = wanted, self.team.sum(sums.sum(axis=1)).T
            change, self._references = (
                weighted_energies / weights - self._references,
                weighted_energies / weights,
            )
            for twist, thread in np.ndindex(n_twists, threads):
                # As if the reference energy had always been this one.
                factor = math.exp(change[twist] * self.duration * self.propagator(twist, thread).pace)
                growth[twist][thread] = [factor * own for own in growth[twist][thread]]
            squares = [lagged_squares(*map(np.concatenate, zip(*own, strict=True))) for own in seen.values()]
            self.decay_time = self.duration * decay_generations(self.team.sum(np.sum(squares, axis=0)))
            wanted = min(self.generations_in(decays * min(self.decay_time, LONGEST_DECAY)), 3 * done)
        if self.decay_time > LONGEST_DECAY:
            warnings.warn(
                f"The projection has a mode that takes {self.decay_time:.0f}/Ha to decay, and may not be in "
                "equilibrium: use a trial function with the right spins and charges, such as ansatz='agp'. "
                "In an excited state it may be the walkers' share in each pocket between the nodes",
                QMCWarning,
                stacklevel=2,
            )
        self.mean_weights = np.array(growth)

    def run(self, steps: int, sink: Sink, traced: bool = False) -> None:
        def work(twist: int, thread: int) -> None:
            longest = max(1, self.propagator(twist, thread).pack.longest_batch(0) // self.packs)
            for left in range(steps, 0, -longest):
                population = self.populations[twist][thread]
                sink(twist, thread, self.propagate(twist, thread, population, min(left, longest), traced))

        self.for_each(work)

    def propagate(
        self, twist: int, thread: int, population: np.ndarray, count: int, traced: bool
    ) -> Generations:
        """Only within `for_each`."""
        rules = self.scheme.rules(self.duration, float(self._references[twist]))
        generations = self.propagator(twist, thread).run(
            self.sampler.trials[twist], rules, population, count, self.strides * traced
        )
        if fault := generation_fault(generations, self.scheme):
            raise _Fault(fault)
        return generations

    def for_each(self, work: Callable[[int, int], None]) -> None:
        """Call it with each twist and thread, on that thread."""
        faults: list[str] = []

        def on_thread(thread: int) -> None:
            try:
                for twist in range(self.shape[0]):
                    work(twist, thread)
            except _Fault as fault:
                faults.append(str(fault))

        self.sampler.on_each_thread(on_thread)
        # All ranks must stop together.
        if self.team.sum(np.array([len(faults)])).any():
            raise RunError(min(fault for own in self.team.gather(faults) for fault in own))


class _Fault(Exception):
    """One population's, before the other threads and ranks know of it."""
