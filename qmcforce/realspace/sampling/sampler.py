"""Run the packs of walkers of every twist, one pack on each thread."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from qmcforce.realspace.model import Model
from qmcforce.realspace.parameters import Parameters
from qmcforce.realspace.sampling.backflow_pack import make_pack
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.realspace.sampling.metropolis import Moves
from qmcforce.realspace.sampling.pack import Batch, Measure, buffer_kind
from qmcforce.runtime.parallel import Team
from qmcforce.wavefunctions.trial import number_kind

# Called on a worker thread with the twist, the thread and the samples. Calls for one thread come in order.
Sink = Callable[[int, int, Batch], None]

_ROUND_WORK = 4e6


class Sampler:
    """A step is `sweeps` sweeps and one measurement, for every walker of every twist and rank."""

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        ensembles: Sequence[Ensemble],
        sweeps: int,
        seeds: np.random.SeedSequence,
        pool: Executor,
        team: Team,
    ) -> None:
        self.model, self.lanes, self.sweeps, self.team = model, model.precision.width, sweeps, team
        self.ensembles = [own.in_packs_of(self.lanes) for own in ensembles]
        self.threads = len(self.ensembles[0].electrons) // self.lanes
        self._pool = pool
        self._rngs = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds.spawn(self.threads)]
        self._squared_cores = model.precision.rounded(
            np.array([_core_radius(model.nuclei[s].cusp_charge) for s in model.system.symbols]) ** 2
        )
        self._n_functions = 0
        self.use(parameters)

    @property
    def walkers_per_twist(self) -> int:
        return self.lanes * self.threads * self.team.size

    @property
    def samples_per_step(self) -> int:
        return self.walkers_per_twist * len(self.ensembles)

    @property
    def steps_per_round(self) -> int:
        """About a second's work. It is counted and not timed, so that a run repeats exactly."""
        system = self.model.system
        n_electrons, size = system.n_electrons, len(system.symbols) + system.n_electrons
        per_electron = (size + 10) * (8 if system.ecp else 2) + (300 if system.periodic else 0)
        if self.parameters.backflow:
            per_electron *= n_electrons if system.ecp else 3
        return max(
            1,
            int(_ROUND_WORK / (len(self.ensembles) * n_electrons * per_electron * (self.sweeps + 4))),
        )

    def use(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.trials = self.model.trials(parameters)
        # The buffers go by the size of the basis, which is larger while that is being optimised.
        if (n_functions := self.trials[0].antisymmetric.by_function.shape[1]) != self._n_functions:
            examples = {buffer_kind(trial): trial for trial in self.trials}
            self._n_functions = n_functions
            self._packs = [
                {kind: make_pack(trial, self.model.hamiltonian_of(trial)) for kind, trial in examples.items()}
                for _ in self._rngs
            ]

    def use_splines(self, announce: Callable[[], None]) -> None:
        self.model = self.model.with_splines(True)
        self.use(self.parameters)
        self.prepare(announce)

    def prepare(self, announce: Callable[[], None]) -> None:
        for trial in {number_kind(trial): trial for trial in self.trials}.values():
            self._packs[0][buffer_kind(trial)].prepare(trial, Moves(self._squared_cores, 0.0), announce)

    def moves(self, twist: int) -> Moves:
        return Moves(self._squared_cores, self.ensembles[twist].epsilon_squared)

    def electrons(self, twist: int, thread: int) -> np.ndarray:
        """A view of that thread's pack of walkers."""
        return self.ensembles[twist].electrons[thread * self.lanes : (thread + 1) * self.lanes]

    def run(self, steps: int, measure: Measure, sink: Sink, settle: int = 0, longest: int = 0) -> None:
        """Take `steps` steps, after `settle` sweeps that are not measured. No batch exceeds `longest`."""
        length = longest or steps or 1

        def work(thread: int) -> None:
            # With no steps to take, the walkers still settle.
            for done in range(0, steps or 1, length):
                self._work(thread, min(length, steps - done), measure, sink, 0 if done else settle)

        self.on_each_thread(work)

    def on_each_thread(self, work: Callable[[int], None]) -> None:
        others = [self._pool.submit(work, thread) for thread in range(1, self.threads)]
        work(0)
        for task in others:
            task.result()

    def _work(self, thread: int, steps: int, measure: Measure, sink: Sink, settle: int) -> None:
        for twist, (trial, ensemble) in enumerate(zip(self.trials, self.ensembles, strict=True)):
            pack = self._packs[thread][buffer_kind(trial)]
            chain = trial, self.moves(twist), self.electrons(twist, thread), self._rngs[thread]
            if settle:
                pack.run(*chain, steps=1, sweeps=settle, step=ensemble.step, measure=Measure())
            longest = pack.longest_batch(self.sweeps)
            for done in range(0, steps, longest):
                count = min(longest, steps - done)
                sink(
                    twist,
                    thread,
                    pack.run(*chain, steps=count, sweeps=self.sweeps, step=ensemble.step, measure=measure),
                )


def _core_radius(cusp_charge: float) -> float:
    """The length below which moves stop shrinking towards a nucleus."""
    return 1.0 / max(cusp_charge, 1.0)
