"""Sample the energy's gradient by the parameters, twice over, so that its noise is known too."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from qmcforce.estimates.estimate import Estimate
from qmcforce.realspace.sampling.pack import Batch
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.vmc.tally import ForceTerm, Tally
from qmcforce.wavefunctions.element_basis import ShellLayout
from qmcforce.wavefunctions.trial import number_kind

# Called on a worker thread with the half of the samples, the thread and the batch.
Listener = Callable[[int, int, Batch], None]

_SETTLING_SWEEPS = 8
# Beyond this many parameters a sample's share of the matrices costs more than the sample.
_MOST_PARAMETERS_UNTHINNED, _THINNED_SAMPLES_PER_PARAMETER = 400, 2
# With fewer parameters, so many samples give the matrices well enough.
_MOST_SAMPLES_FOR_MATRICES = 4096


@dataclass(frozen=True, eq=False)
class Curvature:
    """Sampled matrices over the Jastrow parameters."""

    metric: np.ndarray  # cov(O, O)
    stiffness: np.ndarray  # cov(O, ∂E_L/∂p), whose mean is ⟨O|H − E|O⟩
    roughness: np.ndarray  # cov(∂E_L/∂p, ∂E_L/∂p)
    steps: int = 1  # how many are averaged
    skewness: np.ndarray | None = None  # ⟨ΔO ΔO ΔE_L⟩, the rest of the linear method's H − E S

    def joined(self, new: Curvature, most_steps: int) -> Curvature:
        """A running mean. One step's own matrices would scale down its rare events, which is a bias."""
        steps = min(self.steps + 1, most_steps)
        skewness = new.skewness
        if skewness is not None and self.skewness is not None:
            skewness = self.skewness + (skewness - self.skewness) / steps
        return Curvature(
            self.metric + (new.metric - self.metric) / steps,
            self.stiffness + (new.stiffness - self.stiffness) / steps,
            self.roughness + (new.roughness - self.roughness) / steps,
            steps,
            skewness,
        )

    def to_tree(self) -> dict[str, Any]:
        return {
            "metric": self.metric,
            "stiffness": self.stiffness,
            "roughness": self.roughness,
            "steps": self.steps,
            "skewness": self.skewness,
        }

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Curvature:
        return cls(tree["metric"], tree["stiffness"], tree["roughness"], tree["steps"], tree.get("skewness"))


@dataclass(frozen=True, eq=False)
class Gradient:
    """With O = ∂lnΨ/∂p, the gradient is 2 Re cov(E_L, O). Its first axis is the two halves of the samples."""

    tally: Tally
    estimate: Estimate
    jastrow: np.ndarray  # (2, parameters)
    jastrow_variance: np.ndarray  # (2, parameters) 2 cov(E_L, ∂E_L/∂p), the gradient of the variance
    mean_energy_slopes: np.ndarray  # (parameters,) ⟨∂E_L/∂p⟩, which vanishes but for noise
    curvature: Curvature
    orbitals: list[np.ndarray]  # for each twist (2, the kernels' parameters of Φ); empty if frozen
    to_functions: list[np.ndarray]  # for each twist, `Model.to_functions`
    layouts: dict[str, ShellLayout]  # of those functions

    @property
    def is_finite(self) -> bool:
        parts = self.jastrow, self.jastrow_variance, self.curvature.stiffness, self.curvature.roughness
        return all(np.isfinite(part).all() for part in parts)


def is_thinned(parameters: int) -> bool:
    """Whether a step's matrices come from a few of its samples, so that they need averaging over steps."""
    return parameters > _MOST_PARAMETERS_UNTHINNED


def sample_gradient(
    sampler: Sampler,
    samples: float,
    directions: np.ndarray,
    orbitals: bool,
    with_forces: bool,
    with_skewness: bool = False,
    force_terms: Sequence[ForceTerm] = (),
    listener: Listener | None = None,
) -> Gradient:
    """`directions` (coefficients, parameters) are the free directions of the Jastrow factor."""
    n, n_twists, team = directions.shape[1], len(sampler.ensembles), sampler.team
    tally = Tally(sampler, with_forces, force_terms)
    project, size = scipy.sparse.csr_array(directions.T), len(directions) if n else 0
    for_matrices = (
        _THINNED_SAMPLES_PER_PARAMETER * n * n_twists if is_thinned(n) else _MOST_SAMPLES_FOR_MATRICES
    )
    # It is odd, so that it comes to every walker in turn.
    stride = int(samples / for_matrices) | 1
    # Weighted sums of the products of 1 and E_L with 1, E_L, and ∂E_L/∂c and ∂lnΨ/∂c for each coefficient c.
    # The imaginary parts, if there are any, come after the real ones as if they were further twists.
    n_parts = (
        2
        if sampler.parameters.backflow and any(number_kind(own) == "complex" for own in sampler.trials)
        else 1
    )
    leading = np.zeros((2, n_parts * n_twists, sampler.threads, 2, 2 + 2 * size))
    # Those of all products of 1, E_L, O and ∂E_L/∂p, over one sample in `stride`.
    moments = np.zeros((n_parts * n_twists, sampler.threads, 2 + 2 * n, 2 + 2 * n))
    # Those of 1, E_L and O, times E_L.
    third_moments = np.zeros((n_twists, sampler.threads, *[2 + n if with_skewness else 0] * 2))
    orbital_sums: dict[tuple[int, int, int], np.ndarray] = {}

    def add_products(
        half: int, part: int, thread: int, weights: np.ndarray, energies: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Returns the rows of the samples that went into the matrices."""
        (count, lanes), first = weights.shape, np.stack([np.ones_like(energies), energies], axis=1)
        weighted = first * weights[:, None]
        leading[half, part, thread, :, :2] += (weighted @ first.mT).sum(axis=0)
        leading[half, part, thread, :, 2:] += (weighted @ slopes.reshape(count, -1, lanes).mT).sum(axis=0)
        step, lane = np.divmod(np.arange(0, count * lanes, stride), lanes)
        chosen = slopes[step, :, :, lane]
        rows = np.vstack([first[step, :, lane].T, *(project @ chosen[:, kind].T for kind in (1, 0) if n)])
        rows *= np.sqrt(weights[step, lane])
        moments[part, thread] += rows @ rows.T
        return rows

    def record(half: int, twist: int, thread: int, batch: Batch) -> None:
        rows = add_products(half, twist, thread, batch.weights, batch.energies, batch.parameter_slopes)
        if with_skewness:
            energies = batch.energies.ravel()[::stride]
            third_moments[twist, thread] += (rows[: 2 + n] * energies) @ rows[: 2 + n].T
        if listener:
            listener(half, thread, batch)
        if batch.imaginary:
            add_products(half, n_twists + twist, thread, batch.weights, *batch.imaginary)
        orbital_sums[half, twist, thread] = orbital_sums.get((half, twist, thread), 0) + batch.orbital_sums

    steps = max(2, math.ceil(samples / (2 * sampler.samples_per_step)))
    measure = replace(tally.measure, jastrow=n > 0, orbitals=orbitals or tally.measure.orbitals)
    for half in range(2):
        for done in range(0, steps, sampler.steps_per_round):
            # The sweeps let the walkers adjust to new parameters, and make the halves independent.
            tally.take_steps(
                min(sampler.steps_per_round, steps - done),
                measure,
                partial(record, half),
                0 if done else _SETTLING_SWEEPS,
            )

    plain, of_energy, of_log = np.split(team.sum(leading.sum(axis=2)), [2, 2 + size], axis=-1)
    totals = np.concatenate([plain, of_log @ directions[:size], of_energy @ directions[:size]], axis=-1)
    both = team.sum(moments.sum(axis=1))
    weights = sampler.parameters.twist_weights
    by_part = _covariances(totals)[..., 0, 1:]
    # The variance that is lowered is that of the real part.
    by_part[:, n_twists:, n:] = 0
    with_energy = 2 * np.einsum("t,htp->hp", np.tile(weights, n_parts), by_part)
    first_moments = totals[:, :n_twists, 0].sum(axis=0)
    whole, skewness = np.tensordot(np.tile(weights, n_parts), _covariances(both), 1)[1:, 1:], None
    if with_skewness:
        by_twist = _skewness(both[:n_twists, : 2 + n, : 2 + n], team.sum(third_moments.sum(axis=1)))
        skewness = np.tensordot(weights, by_twist, 1)
    orbital_gradients = []
    for twist in range(n_twists if orbitals else 0):
        by_half = [
            sum(orbital_sums[half, twist, thread] for thread in range(sampler.threads)) for half in range(2)
        ]
        sums = team.sum(np.array(by_half))
        weight, weighted_energy = totals[:, twist, 0, :2].T.reshape(2, 2, 1)
        orbital_gradients.append(2 * (sums[:, 1] - sums[:, 0] * weighted_energy / weight) / weight)
    return Gradient(
        tally=tally,
        estimate=tally.estimate(),
        jastrow=with_energy[:, :n],
        jastrow_variance=with_energy[:, n:],
        mean_energy_slopes=weights @ (first_moments[:, 2 + n :] / first_moments[:, :1]),
        curvature=Curvature(whole[:n, :n], whole[:n, n:], whole[n:, n:], skewness=skewness),
        orbitals=orbital_gradients,
        to_functions=[sampler.model.to_functions(own) for own in sampler.parameters.orbitals],
        layouts=sampler.model.layouts(sampler.parameters.basis),
    )


def _covariances(sums: np.ndarray) -> np.ndarray:
    """Zero where there are no samples, as of the imaginary part at Γ."""
    means = sums / np.where(sums[..., :1, :1] == 0, 1, sums[..., :1, :1])
    return means[..., 1:, 1:] - means[..., 1:, :1] * means[..., :1, 1:]


def _skewness(sums: np.ndarray, times_energy: np.ndarray) -> np.ndarray:
    """⟨ΔO ΔO ΔE_L⟩ for each twist, from the sums of products of 1, E_L and O."""
    means = sums / sums[:, :1, :1]
    centred = times_energy / sums[:, :1, :1] - means[:, :1, 1:2] * means
    mixed = centred[:, 2:, :1] * means[:, :1, 2:]
    return centred[:, 2:, 2:] - mixed - mixed.mT
