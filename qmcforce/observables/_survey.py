"""Sample quantities with copies of a calculator's walkers: variationally, and by projection."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from qmcforce.errors import QMCWarning
from qmcforce.estimates.extrapolation import intercept_coefficients
from qmcforce.kernels.lanes import WIDTH
from qmcforce.observables._averages import MOST_BLOCKS, Averages, Mean
from qmcforce.observables._probe import from_lanes
from qmcforce.observables._quantity import Quantity, Samples
from qmcforce.observables._subject import Subject
from qmcforce.realspace.projection.projection import Projection
from qmcforce.realspace.projection.projector import Projector
from qmcforce.realspace.projection.schemes import Scheme
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.equilibration import equilibrate
from qmcforce.runtime import resources

USUAL_SAMPLES = 100_000
_USUAL_SWEEPS, _FEWEST_STEPS = 3, 32
# The most numbers in any one array that is made from a batch of samples.
BATCH_NUMBERS = 2**21

_Sink = Callable[[Samples], None]


class Survey:
    """Walkers in equilibrium with a subject's wavefunction. `samples` counts all that they have measured."""

    def __init__(self, subject: Subject, sampler: Sampler) -> None:
        self._subject, self._sampler, self._progress = subject, sampler, subject.progress
        self.readers = subject.readers(subject.threads)
        self._wanted = subject.settings.samples or USUAL_SAMPLES
        n, n_functions = subject.system.n_electrons, subject.trials[0].antisymmetric.by_function.shape[1]
        self._longest_batch = BATCH_NUMBERS // max(n * max(3 * n, n_functions, 4 * sampler.sweeps), 256)
        self.samples = 0

    def variational(self, quantities: Sequence[Quantity]) -> list[Mean]:
        self._progress.phase("observables")
        return self._collect(quantities, self._walk, WIDTH, _FEWEST_STEPS, 1.0)

    def mixed(self, quantities: Sequence[Quantity], schemes: Sequence[Scheme]) -> tuple[list[Mean], str]:
        """Extrapolated to zero step if there are several. Also says how the projection is approximate."""
        subject = self._subject
        projection = Projection(self._sampler, subject.settings, self._progress, *subject.seeds.spawn(1))
        points = [
            self._project(quantities, projection.start(scheme, False), len(schemes)) for scheme in schemes
        ]
        coefficients = list(intercept_coefficients([scheme.error_scale for scheme in schemes]))
        means = [Mean.combined(own, coefficients) for own in zip(*points, strict=True)]
        return means, projection.approximation(schemes, misfit=False)

    def _walk(self, steps: int, sink: _Sink) -> None:
        sampler = self._sampler

        def work(thread: int) -> None:
            for twist, ensemble in enumerate(sampler.ensembles):
                reader = self.readers[twist][thread]
                chain = reader.trial, sampler.moves(twist), sampler.electrons(twist, thread)
                visited = reader.probe.walk(*chain, steps=steps, sweeps=sampler.sweeps, step=ensemble.step)
                sink(Samples(*visited, reader, thread))

        sampler.on_each_thread(work)

    def _project(self, quantities: Sequence[Quantity], projector: Projector, n_points: int) -> list[Mean]:
        def advance(steps: int, sink: _Sink) -> None:
            def take(twist: int, thread: int, positions: np.ndarray, weights: np.ndarray) -> None:
                sink(Samples(from_lanes(positions), from_lanes(weights), self.readers[twist][thread], thread))

            projector.show_walkers(steps, take)

        population = projector.counted.shape[2]
        means = self._collect(quantities, advance, population, projector.fewest_steps, 1 / n_points)
        projector.check_weights()
        return means

    def _collect(
        self,
        quantities: Sequence[Quantity],
        advance: Callable[[int, _Sink], None],
        walkers_per_chain: int,
        fewest_steps: int,
        share: float,
    ) -> list[Mean]:
        """Spend a share of the samples and of the time."""
        subject, averages = self._subject, [Averages(quantity, self._subject) for quantity in quantities]

        def record(samples: Samples) -> None:
            for own in averages:
                own.add(samples)

        walkers = walkers_per_chain * subject.chains * subject.team.size
        steps = max(fewest_steps, math.ceil(share * self._wanted / walkers))
        batch = max(1, min(math.ceil(steps / MOST_BLOCKS), self._longest_batch // walkers_per_chain))
        deadline, done = time.monotonic() + share * (subject.settings.max_seconds or math.inf), 0
        while done < steps:
            advance(count := min(batch, steps - done), record)
            done += count
            self._progress.update(done / steps, f"{done * walkers} samples")
            has_error_bar = done >= max(fewest_steps, 8 * batch)
            if has_error_bar and done < steps and subject.team.broadcast(time.monotonic() > deadline):
                _warn(f"Sampling stopped at max_seconds, after {done * walkers} of {steps * walkers} samples")
                break
        self.samples += done * walkers
        return [own.mean() for own in averages]


@contextlib.contextmanager
def surveying(subject: Subject) -> Iterator[Survey]:
    snapshot = subject.snapshot
    ensembles = [replace(ensemble, electrons=ensemble.electrons.copy()) for ensemble in snapshot.ensembles]
    sweeps, (seeds,) = subject.settings.sweeps_per_sample or _USUAL_SWEEPS, subject.seeds.spawn(1)
    with (
        ThreadPoolExecutor(max(1, subject.threads - 1)) as pool,
        resources.library_threads(1),
        contextlib.closing(subject.progress),
    ):
        sampler = Sampler(subject.model, snapshot.parameters, ensembles, sweeps, seeds, pool, subject.team)
        survey = Survey(subject, sampler)
        subject.progress.phase("equilibration")
        if not equilibrate(sampler, subject.progress, fresh=False):
            _warn("The energy was still drifting after equilibration, so the observables may be biased")
        yield survey


def with_labels(results: dict, quantities: Sequence[Quantity], labels: Sequence[str]) -> dict:
    """Warn of the quantities' doubts, and name them after `labels` in the approximation."""
    doubts = {label: text for quantity in quantities for label, text in quantity.doubts(results).items()}
    for text in doubts.values():
        _warn(text)
    return results | {"approximation": ", ".join([*labels, *doubts])}


def _warn(message: str) -> None:
    warnings.warn(message, QMCWarning, stacklevel=2)
