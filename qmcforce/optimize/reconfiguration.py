"""Stochastic reconfiguration with an implicit time step:  (S/τ + K) δ = −g/2.

S = cov(O, O) is Sorella's metric (Nakano et al., JCP 152, 204121, 2020, Sec. VII A), and K = ⟨O|H − E|O⟩.
The explicit method drops K and is stable only for τ below the inverse of the highest excitation. With K any
τ is stable, so there is no step to tune. S and K are sampled for the Jastrow factor. For the orbitals
they are the mean field's, 1 and the level gaps, so no matrix over orbital parameters is ever formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmcforce.optimize.gradient import Gradient
from qmcforce.parameters import Parameters
from qmcforce.wavefunctions.orbitals import canonical_frame

# 1/τ in hartree. For the orbitals it also stands in for the repulsion that level gaps leave out.
_JASTROW_RATE, _ORBITAL_RATE = 0.1, 0.3
# Times 1/samples, a prior against large changes of parameters that the samples hardly probe.
_RIDGE = 0.5
# Times 1/√samples, the weight in 1/hartree of the variance beside the energy. A few samples fix stiff,
# short-ranged parameters through the variance, and hardly at all through the energy. The bias that this
# brings falls as fast as the noise does.
_VARIANCE_WEIGHT = 4.0
_SAMPLES_PER_ROTATION = 1.5


@dataclass(frozen=True, eq=False)
class Step:
    """Vectors in the coordinates of a `Chart`. The first axis is the two halves of the samples."""

    gradients: np.ndarray
    steps: np.ndarray
    change: np.ndarray  # the step to take
    squared_length: float  # of `change`, in the metric S

    @property
    def signal(self) -> float:
        """An unbiased estimate of the energy that the step would gain without noise."""
        return float(-self.gradients[0] @ self.steps[1] / 2)

    @property
    def noise(self) -> float:
        """The energy that noise alone would cost a full step."""
        return float(-(self.gradients[0] - self.gradients[1]) @ (self.steps[0] - self.steps[1]) / 8)


class Chart:
    """Real coordinates around a wavefunction: Jastrow parameters, then occupied-to-empty rotations."""

    def __init__(self, origin: Parameters, electrons: tuple[int, int], orbitals: bool) -> None:
        self.origin = origin
        self.directions = origin.jastrow.free_directions()
        self.frames = [
            [canonical_frame(own.mean_field.levels, c) for c in own.occupied_or_default(*electrons)]
            for own in (origin.orbitals if orbitals else ())
        ]
        metrics, stiffnesses = [np.zeros(0)], [np.zeros(0)]
        for weight, frames in zip(origin.twist_weights, self.frames, strict=False):
            for frame in frames:
                gaps = np.repeat(frame.gaps.ravel(), 2 if np.iscomplexobj(frame.empty) else 1)
                metrics.append(np.full(len(gaps), weight * 2 / len(frames)))
                stiffnesses.append(metrics[-1] * (np.maximum(gaps, 0) + _ORBITAL_RATE))
        self._orbital_metric, self._orbital_stiffness = np.concatenate(metrics), np.concatenate(stiffnesses)
        self.size = self.directions.shape[1] + len(self._orbital_metric)

    def parameters(self, coordinates: np.ndarray) -> Parameters:
        used = self.directions.shape[1]
        jastrow = self.origin.jastrow.with_coefficients(
            self.origin.jastrow.coefficients + self.directions @ coordinates[:used]
        )
        orbitals = list(self.origin.orbitals)
        for twist, frames in enumerate(self.frames):
            occupied = []
            for frame in frames:
                count = frame.gaps.size * (2 if np.iscomplexobj(frame.empty) else 1)
                rotation = coordinates[used : used + count].view(frame.empty.dtype).reshape(frame.gaps.shape)
                occupied.append(frame.occupied + frame.empty @ rotation)
                used += count
            orbitals[twist] = orbitals[twist].with_occupied(tuple(occupied))
        return Parameters(jastrow, tuple(orbitals))

    def step(self, gradient: Gradient, remembered: float) -> Step:
        """`remembered` is the number of samples that the parameters will rest on, this step's among them."""
        parts = [np.zeros((2, 0))]
        for weight, frames, by_spin in zip(
            self.origin.twist_weights, self.frames, gradient.orbitals, strict=False
        ):
            for spin, frame in enumerate(frames):
                own = by_spin.sum(axis=1) if len(frames) == 1 else by_spin[:, spin, :, : frame.gaps.shape[1]]
                parts.append((weight * frame.empty.conj().T @ own).reshape(2, -1).view(float))
        orbital_gradients = np.hstack(parts)
        orbital_steps = -orbital_gradients / (2 * self._orbital_stiffness)
        jastrow_gradients = (
            gradient.jastrow + _VARIANCE_WEIGHT / np.sqrt(remembered) * gradient.jastrow_variance
        )
        jastrow_steps = -jastrow_gradients @ _inverse_curvature(gradient) / 2
        # With few samples per parameter, a full step's noise would raise the variance and feed itself.
        share = min(1.0, gradient.estimate.samples / (_SAMPLES_PER_ROTATION * len(self._orbital_metric) + 1))
        jastrow, orbital = jastrow_steps.mean(axis=0), share * orbital_steps.mean(axis=0)
        return Step(
            gradients=np.hstack([jastrow_gradients, orbital_gradients]),
            steps=np.hstack([jastrow_steps, orbital_steps]),
            change=np.append(jastrow, orbital),
            squared_length=float(
                jastrow @ gradient.curvature.metric @ jastrow + self._orbital_metric @ orbital**2
            ),
        )


def _inverse_curvature(gradient: Gradient) -> np.ndarray:
    """(S/τ + K + regularisers)⁻¹. Noise can make eigenvalues of K negative; their size is taken."""
    stiffness = gradient.curvature.stiffness
    ridge = _RIDGE / gradient.estimate.samples
    variance_weight = _VARIANCE_WEIGHT / np.sqrt(gradient.estimate.samples)
    values, vectors = np.linalg.eigh(
        _JASTROW_RATE * gradient.curvature.metric + variance_weight * gradient.curvature.roughness
    )
    whiten = vectors / np.sqrt(np.maximum(values, 0) + ridge)
    values, vectors = np.linalg.eigh(whiten.T @ (stiffness + stiffness.T) @ whiten / 2)
    modes = whiten @ vectors
    return (modes / (1 + np.abs(values))) @ modes.T
