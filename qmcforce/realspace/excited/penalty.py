"""A state that minimises E + Σ_m λ_m S_m², where S_m is its overlap with the lower state m.

See Pathak, Busemeyer, Rodrigues and Wagner, JCP 154, 034101 (2021). With ρ = Ψ_m/Ψ for normalised states,
S = ⟨ρ⟩ over this state's samples, and a parameter with O = ∂ln|Ψ|/∂p has ∂S/∂p = cov(ρ, O).

A force needs the multiplier 2λS. At the minimum that also equals −2 cov(ρ, E_L), as far as Ψ can change
towards Ψ_m, and the two are mixed so as to have the least noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from qmcforce.realspace.excited.amplitudes import AmplitudeReader, Cloud, shared_log_norms
from qmcforce.realspace.optimize.driver import Optimiser
from qmcforce.realspace.optimize.gradient import Gradient, Listener
from qmcforce.realspace.optimize.parametrisation import Step
from qmcforce.realspace.optimize.safeguard import Quality
from qmcforce.realspace.sampling.pack import Batch, Measure, Pack
from qmcforce.realspace.sampling.sampler import Sampler, Sink
from qmcforce.realspace.sampling.visits import Damping, Emphasis
from qmcforce.realspace.vmc.tally import ForceTerm
from qmcforce.wavefunctions.trial import Trial

# Of each state, behind the ratio of their norms. Its error only rescales λ.
SAMPLES_FOR_NORMS = 1024
# The slopes of S count only in proportion to S, so they take so many samples or this share, if that is more.
FEWEST_FOR_SLOPES, SHARE_FOR_SLOPES = 1024, 0.125
_UNDAMPED = Damping(Polynomial([1.0]), 1.0)


class LowerState(NamedTuple):
    """In atomic units."""

    trial: Trial
    cloud: Cloud
    variance: float  # of its local energy
    gap: float  # roughly how far it lies below
    penalty: float  # λ

    @property
    def control(self) -> float:
        """β, such that ρ (1 − β (E_L − E_L,m)) has the mean of ρ and less noise.

        Zero if that gains little.
        """
        return self.gap / (self.gap**2 + 2 * self.variance) if self.gap**2 > 2 * self.variance else 0.0


@dataclass(frozen=True)
class PenalisedBatch(Batch):
    ratios: np.ndarray | None = None  # (lower states, steps, walkers) ρ
    overlaps: np.ndarray | None = None  # likewise, with the `control`


class PenalisedSampler(Sampler):
    """Its samples of the energy's slopes hold those of the penalty too, with a measured ∂S.

    So the noise of S, and its correlation with the rest, are in every error bar. ∂S is taken with the
    parameters of all states fixed.
    """

    def __init__(self, lower: Sequence[LowerState], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.lower, self.penalties = lower, np.array([own.penalty for own in lower])
        trials = [*(own.trial for own in lower), self.trials[0]]
        self._readers = [[AmplitudeReader(own) for own in trials] for _ in range(self.threads)]
        self._spares = [[Pack(own, self.model.hamiltonian) for own in trials] for _ in range(self.threads)]
        self._lower_logs = [
            read(own.trial, own.cloud.positions).logs
            for read, own in zip(self._readers[0], lower, strict=False)
        ]
        self._shifts: np.ndarray | None = None  # ln‖Ψ_m‖/‖Ψ‖
        self._pulls = np.zeros((len(lower), 3 * len(self.model.system.symbols) + 6))  # ∂S
        self._by_energy = np.array([own.penalty**2 / (own.penalty**2 + own.variance) for own in lower])
        self._recent: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(self.threads)]

    def run(self, steps: int, measure: Measure, sink: Sink, settle: int = 0, longest: int = 0) -> None:
        if not (measure.slopes or measure.jastrow or measure.orbitals):
            return super().run(steps, measure, sink, settle, longest)

        def penalised(twist: int, thread: int, batch: Batch) -> None:
            ratios = self._ratios(thread, batch.positions, batch.weights)
            if measure.slopes:
                factors = np.array([2 * self.penalties * (1 - self._by_energy), -self._by_energy])
                batch.slopes[...] += np.einsum("msw,kmx->skxw", ratios, factors[..., None] * self._pulls)
            overlaps = ratios.copy()
            for own, lower, pack in zip(overlaps, self.lower, self._spares[thread], strict=False):
                if lower.control and (measure.jastrow or measure.orbitals):
                    theirs = pack.visit(lower.trial, batch.positions, self._rngs[thread], Measure()).energies
                    own *= 1 - lower.control * (batch.energies - theirs)
            sink(twist, thread, PenalisedBatch(**vars(batch), ratios=ratios, overlaps=overlaps))

        return super().run(steps, replace(measure, positions=True), penalised, settle, longest)

    def calibrate(self, samples_for_slopes: float) -> None:
        """Measure the norms, and ∂S if it gets any samples. The walkers must be in equilibrium."""
        cloud = Cloud.of(self, max(samples_for_slopes, SAMPLES_FOR_NORMS))
        self._ratios(0, *cloud)
        self.renormalise()
        if not samples_for_slopes:
            return
        shares = cloud.weights * self._ratios(0, *cloud)
        sums = np.zeros((self.threads, *self._pulls.shape))

        def work(thread: int) -> None:
            part, trials = (
                slice(thread, None, self.threads),
                [*(own.trial for own in self.lower), self.trials[0]],
            )
            logs = [
                pack.visit(own, cloud.positions[part], self._rngs[thread], Measure(slopes=True)).slopes[:, 1]
                for pack, own in zip(self._spares[thread], trials, strict=True)
            ]
            sums[thread] = np.einsum("msw,msxw->mx", shares[:, part], np.add(logs[:-1], logs[-1]))

        self.on_each_thread(work)
        weight = self.team.sum(cloud.weights.sum(keepdims=True)).item()
        self._pulls = self.team.sum(sums.sum(axis=0)) / weight

    def renormalise(self) -> np.ndarray:
        """From the first samples since the last call. Returns the factors by which each ρ has changed."""
        logs, weights = (
            np.concatenate(own, axis=-2)
            for own in zip(*(pair for own in self._recent for pair in own), strict=True)
        )
        shifts = []
        for m, lower in enumerate(self.lower):
            there = [self._readers[0][-1](self.trials[0], lower.cloud.positions).logs, self._lower_logs[m]]
            both = [logs[[-1, m]], np.array(there)], [weights, lower.cloud.weights]
            shifts.append(shared_log_norms(*both, self.team)[1])
        new, self._recent = np.array(shifts), [[] for _ in self._recent]
        factors, self._shifts = np.exp((new if self._shifts is None else self._shifts) - new), new
        return factors

    def orbital_sums(self, thread: int, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weights ∂ln|Ψ|/∂p, by the kernels' parameters of Φ."""
        pack, emphasis = self._spares[thread][-1], Emphasis(weights, _UNDAMPED)
        return pack.visit(
            self.trials[0], positions, self._rngs[thread], Measure(orbitals=True), emphasis
        ).orbital_sums[0]

    def _ratios(self, thread: int, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        trials, recent = [*(own.trial for own in self.lower), self.trials[0]], self._recent[thread]
        signs, logs = np.swapaxes(
            [read(own, positions) for read, own in zip(self._readers[thread], trials, strict=True)], 0, 1
        )
        if sum(own.size for _, own in recent) * self.threads * self.team.size < SAMPLES_FOR_NORMS:
            recent.append((logs, weights))
        if self._shifts is None:
            return np.zeros_like(logs[:-1])
        return signs[:-1] * signs[-1] * np.exp(logs[:-1] - logs[-1] - self._shifts[:, None, None])


class _Overlaps(NamedTuple):
    values: np.ndarray  # (2 halves, lower states)
    by_jastrow: np.ndarray  # (lower states, parameters)
    by_tables: np.ndarray  # (lower states, the kernels' parameters of Φ)


class PenalisedOptimiser(Optimiser):
    """The penalty is far stiffer than the optimiser's model knows, so each step allows for it exactly."""

    _sampler: PenalisedSampler
    _overlaps: _Overlaps

    def _sampled(
        self, samples: float, force_terms: Sequence[ForceTerm], listener: Listener | None = None
    ) -> tuple[Gradient, Quality]:
        sampler, directions = self._sampler, self._parametrisation.directions
        stride = max(1, int(min(samples / FEWEST_FOR_SLOPES, 1 / SHARE_FOR_SLOPES)))
        totals = np.zeros((2, sampler.threads, 1 + len(sampler.lower)))
        by_coefficients = np.zeros((*totals.shape[1:], 1 + len(directions)))
        by_tables = np.zeros((*totals.shape[1:], 1 + sampler.trials[0].antisymmetric.form.n_derivatives))

        def record(half: int, thread: int, batch: Any) -> None:
            factors = batch.weights * np.insert(batch.ratios, 0, 1.0, axis=0)
            totals[half, thread] += (batch.weights * np.insert(batch.overlaps, 0, 1.0, axis=0)).sum(
                axis=(1, 2)
            )
            by_coefficients[thread, :, 0] += factors.sum(axis=(1, 2))
            if batch.parameter_slopes.size:
                by_coefficients[thread, :, 1:] += np.einsum(
                    "msw,scw->mc", factors, batch.parameter_slopes[:, 1]
                )
            if self._parametrisation.forms:
                by_tables[thread, 0] += np.append(factors[0].sum(), batch.orbital_sums[0])
                for m, own in enumerate(factors[:, ::stride][1:], 1):
                    sums = sampler.orbital_sums(thread, batch.positions[::stride], own)
                    by_tables[thread, m] += np.append(own.sum(), sums) * len(batch.weights) / len(own)

        gradient, quality = super()._sampled(samples, force_terms, record)
        factors, halves = sampler.renormalise(), sampler.team.sum(totals.sum(axis=1))

        def covariances(by_thread: np.ndarray) -> np.ndarray:
            """From sums of the products of 1 and each ρ with 1 and each O."""
            means = (sums := sampler.team.sum(by_thread.sum(axis=0))) / (sums[0, 0] or 1.0)
            return factors[:, None] * (means[1:, 1:] - means[1:, :1] * means[:1, 1:])

        values = factors * halves[:, 1:] / halves[:, :1]
        self._overlaps = _Overlaps(values, covariances(by_coefficients) @ directions, covariances(by_tables))
        # The product of the halves has no bias, and the noise of each is about 1/√samples.
        costs, spread = (
            sampler.penalties @ self._overlaps.values.prod(axis=0),
            2 / np.sqrt(gradient.estimate.samples),
        )
        doubt = 2 * sampler.penalties @ (np.abs(self._overlaps.values.mean(axis=0)) + spread) * spread
        return gradient, quality._replace(
            energy=quality.energy + costs, error=float(np.hypot(quality.error, doubt))
        )

    def _step(self, gradient: Gradient, remembered: float) -> Step:
        """δ = −(A + s λ sᵀ)⁻¹ (g/2 + s λ S) with s = ∂S/∂p, from steps −A⁻¹g/2 by Woodbury's identity."""
        overlaps, penalties = self._overlaps, self._sampler.penalties

        def step_with(multipliers: np.ndarray) -> Step:
            """That of the gradient of E + multipliers · S, where each half has its own."""
            changed = replace(
                gradient,
                jastrow=gradient.jastrow + multipliers @ overlaps.by_jastrow,
                orbitals=[own + multipliers @ overlaps.by_tables for own in gradient.orbitals],
            )
            return self._parametrisation.step(self._position, changed, remembered)

        multipliers = 2 * penalties * overlaps.values
        plain, others = (
            step_with(multipliers),
            [step_with(multipliers + own) for own in np.eye(len(penalties))],
        )
        slopes = np.array([own.gradients[0] - plain.gradients[0] for own in others])
        replies = np.array([own.steps[0] - plain.steps[0] for own in others])
        shifts = np.linalg.solve(np.diag(1 / penalties) - 2 * slopes @ replies.T, 2 * slopes @ plain.steps.T)
        return step_with(multipliers + shifts.T)
