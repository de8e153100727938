"""One thread's arrays for the kernels, and the change between their layout and NumPy's."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qmcforce.kernels import lanes
from qmcforce.orbital.afqmc.adjoint import retrace
from qmcforce.orbital.afqmc.propagator import FieldPropagator, TableAdjoint
from qmcforce.orbital.afqmc.step import propagate
from qmcforce.orbital.afqmc.tables import (
    CAPPED,
    CONTROL,
    EXPONENT,
    IMPORTANCE,
    RATIO,
    REPORTS,
    AdjointFactors,
    AdjointWork,
    StepTape,
    StepWork,
)


class StepReports(NamedTuple):
    """Each is (walkers, steps)."""

    log_ratios: np.ndarray  # of the overlaps with the trial, with the phase between −π and π
    log_importances: np.ndarray
    controls: np.ndarray
    control_sizes: np.ndarray  # which are known before the step
    capped_biases: np.ndarray


class Stepper:
    """Takes so many walkers through so many steps at a time. It may also be `reversible`."""

    def __init__(self, propagator: FieldPropagator, count: int, steps: int, reversible: bool = False) -> None:
        tables, precision = propagator.tables, propagator.precision
        self.propagator = propagator
        self._precision, packs = precision, count // precision.width
        shape = packs, tables.edges[-1], tables.halves.shape[1]
        self._walkers = lanes.zeros("complex", *shape, precision=precision)
        noise = lanes.zeros("real", packs, steps, tables.pairs.shape[1], precision=precision)
        self.noise = lanes.plain(noise)  # (packs, steps, vectors, lanes), for the caller to fill
        self._moves = lanes.zeros("complex", packs, steps, REPORTS, precision=precision)
        work, rest = StepWork.zeros(tables, precision), (self._walkers, noise, self._moves)
        self._forward = tables, work, StepTape.zeros(tables, 1, precision), *rest
        self._reverse: tuple[Any, ...] = ()
        if reversible:
            self._seeds = lanes.zeros("complex", packs, steps, 3, precision=precision)
            self._by_walkers = lanes.zeros("complex", *shape, precision=precision)
            self._factors = AdjointFactors.zeros(tables, packs, steps, precision)
            own = (
                propagator.transposes,
                AdjointWork.zeros(tables, precision),
                self._seeds,
                self._by_walkers,
                self._factors,
            )
            self._reverse = tables, work, StepTape.zeros(tables, steps + 1, precision), *rest, *own

    def compile(self, announce: Callable[[], None]) -> None:
        announce = functools.cache(announce)
        propagate.prepare(self._precision, self._forward, announce)
        if self._reverse:
            retrace.prepare(self._precision, self._reverse, announce)

    def draw(self, rng: np.random.Generator) -> None:
        rng.standard_normal(dtype=self.noise.dtype, out=self.noise)

    def advance(self, walkers: np.ndarray) -> tuple[np.ndarray, StepReports]:
        self._put(walkers, self._walkers)
        propagate(*self._forward)
        moves = self._taken(self._moves).astype(complex)
        ratios, exponents = moves[..., RATIO], moves[..., EXPONENT]
        phases = (np.angle(ratios) + exponents.imag + np.pi) % (2 * np.pi) - np.pi
        log_ratios = np.log(np.abs(ratios)) + exponents.real + 1j * phases
        return self._taken(self._walkers), StepReports(
            log_ratios,
            moves[..., IMPORTANCE],
            moves[..., CONTROL].real,
            moves[..., CONTROL].imag,
            moves[..., CAPPED].real,
        )

    def retrace(
        self, walkers: np.ndarray, seeds: np.ndarray, by_ends: np.ndarray, sums: Sequence[TableAdjoint]
    ) -> np.ndarray:
        """The adjoint of `walkers`, from that of what `advance` made of them with this noise.

        `seeds` (walkers, steps, 3) are the adjoints of the first three `StepReports`. Equal shares of the
        walkers add to each of `sums`.
        """
        for values, array in ((walkers, self._walkers), (seeds, self._seeds), (by_ends, self._by_walkers)):
            self._put(values, array)
        retrace(*self._reverse)
        potentials, fields, means, features = map(lanes.plain, self._factors[:4])
        packs = len(potentials)
        potentials, fields, means, features = (
            own.reshape(*own.shape[:2], -1) for own in (potentials, fields, means, features)
        )
        for pack in range(packs):
            own = sums[pack * len(sums) // packs]
            own.pairs += potentials[pack] @ fields[pack].T
            own.bias += means[pack] @ features[pack].T
        return self._taken(self._by_walkers)

    def collect(self, sums: Sequence[TableAdjoint]) -> None:
        """Add what `retrace` has left in the lanes since the last call."""
        for name in ("halves", "coefficients"):
            values = lanes.plain(getattr(self._factors, name))
            for own, share in zip(sums, np.split(values, len(sums)), strict=True):
                getattr(own, name)[...] += share[..., 0, :].sum(axis=(0, -1), dtype=float)
            values[...] = 0

    def _put(self, values: np.ndarray, array: Any) -> None:
        target = np.moveaxis(lanes.plain(array), -1, 1)
        source: np.ndarray = np.ascontiguousarray(values, self._precision.complex).view(self._precision.real)
        target[...] = source.reshape(target.shape)

    def _taken(self, array: Any) -> np.ndarray:
        values: np.ndarray = np.ascontiguousarray(np.moveaxis(lanes.plain(array), -1, 1)).view(
            self._precision.complex
        )
        return values.reshape(-1, *array.shape[1:])
