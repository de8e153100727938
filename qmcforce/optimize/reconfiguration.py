"""Stochastic reconfiguration with an implicit time step:  (S/τ + K) δ = −g/2.

S = cov(O, O) is Sorella's metric (Nakano et al., JCP 152, 204121, 2020, Sec. VII A), and K = ⟨O|H − E|O⟩.
The explicit method drops K and is stable only for τ below the inverse of the highest excitation. With K any
τ is stable, so there is no step to tune. S and K are sampled for the Jastrow factor. For Φ they
come from its form's mean-field model, so no matrix over its parameters is ever formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmcforce.optimize.gradient import Gradient
from qmcforce.parameters import Parameters

_JASTROW_RATE = 0.1  # 1/τ in hartree
# Times 1/samples, a prior against large changes of parameters that the samples hardly probe.
_RIDGE = 0.5
# Times 1/√samples, the weight in 1/hartree of the variance beside the energy. A few samples fix stiff,
# short-ranged parameters through the variance, and hardly at all through the energy. The bias that this
# brings falls as fast as the noise does.
_VARIANCE_WEIGHT = 4.0
_SAMPLES_PER_PARAMETER = 1.5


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
    """Real coordinates around a wavefunction: the Jastrow parameters, then those of Φ at each twist."""

    def __init__(self, origin: Parameters, electrons: tuple[int, int], orbitals: bool) -> None:
        self.origin = origin
        self.directions = origin.jastrow.free_directions()
        self.forms = [
            own.form_or_default(*electrons).chart(own.mean_field.levels)
            for own in (origin.orbitals if orbitals else ())
        ]
        self._ends = np.cumsum([self.directions.shape[1], *(chart.size for chart in self.forms)])
        self.size = int(self._ends[-1])

    def parameters(self, coordinates: np.ndarray) -> Parameters:
        shift, *by_twist = np.split(coordinates, self._ends[:-1])
        jastrow = self.origin.jastrow.with_coefficients(
            self.origin.jastrow.coefficients + self.directions @ shift
        )
        orbitals = list(self.origin.orbitals)
        for twist, (chart, own) in enumerate(zip(self.forms, by_twist, strict=True)):
            orbitals[twist] = orbitals[twist].with_form(chart.form(own))
        return Parameters(jastrow, tuple(orbitals))

    def step(self, coordinates: np.ndarray, gradient: Gradient, remembered: float) -> Step:
        """`remembered` is the number of samples that the parameters will rest on, this step's among them."""
        gradients = [gradient.jastrow + _VARIANCE_WEIGHT / np.sqrt(remembered) * gradient.jastrow_variance]
        steps = [-gradients[0] @ _inverse_curvature(gradient) / 2]
        changes = [steps[0].mean(axis=0)]
        squared_length = changes[0] @ gradient.curvature.metric @ changes[0]
        # With few samples per parameter, a full step's noise would raise the variance and feed itself.
        share = min(
            1.0, gradient.estimate.samples / (_SAMPLES_PER_PARAMETER * (self.size - self._ends[0]) + 1)
        )
        for twist, own in enumerate(np.split(coordinates, self._ends[:-1])[1:]):
            chart, weight = self.forms[twist], self.origin.twist_weights[twist]
            halves = np.array(
                [chart.gradient(half, gradient.to_functions[twist]) for half in gradient.orbitals[twist]]
            )
            own_steps, own_length = chart.steps(own, halves)
            gradients.append(weight * halves)
            steps.append(own_steps)
            changes.append(share * own_steps.mean(axis=0) - chart.slack(own))
            squared_length += weight * share**2 * own_length
        return Step(np.hstack(gradients), np.hstack(steps), np.concatenate(changes), float(squared_length))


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
