"""A sampler that measures the gradient by the orbitals whenever it measures forces."""

from __future__ import annotations

from dataclasses import replace

from qmcforce.meanfield.response.term import OrbitalResponse
from qmcforce.realspace.sampling.pack import Measure
from qmcforce.realspace.sampling.sampler import Sampler, Sink
from qmcforce.realspace.vmc.response_sums import ResponseSums, blocks_per_thread


class RespondingSampler(Sampler):
    """An ordinary sampler until it is given a `response`.

    The kernels sum the orbital derivatives over a whole batch, so batches are cut to fit the error's blocks.
    """

    response: OrbitalResponse | None = None
    _steps_taken = 0

    def new_sums(self) -> ResponseSums | None:
        """For the samples that follow."""
        if self.response is None:
            return None
        self._steps_taken = 0
        return ResponseSums(self.response, self.model.to_functions(self.parameters.orbitals[0]), self.threads)

    def run(self, steps: int, measure: Measure, sink: Sink, settle: int = 0) -> None:
        if self.response is None or not measure.slopes:
            super().run(steps, measure, sink, settle)
            return
        self._steps_taken += steps
        length = max(1, self._steps_taken // blocks_per_thread(self.threads))
        measure = replace(measure, orbitals=True)

        def work(thread: int) -> None:
            for done in range(0, steps, length):
                self._work(thread, min(length, steps - done), measure, sink, 0 if done else settle)

        self.on_each_thread(work)
