"""Stochastic reconfiguration with an implicit time step:  (S/τ + K) δ = −g/2.

S = cov(O, O) is Sorella's metric (Nakano et al., JCP 152, 204121, 2020, Sec. VII A), and K = ⟨O|H − E|O⟩.
The explicit method drops K and is stable only for τ below the inverse of the highest excitation. With K any
τ is stable, so there is no step to tune. S and K are sampled for the Jastrow factor. For Φ they
come from its form's mean-field model, so no matrix over its parameters is ever formed.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from qmcforce.realspace.optimize.step_rule import StepProblem, StepRule, StepSolution

_JASTROW_RATE = 0.1  # 1/τ in hartree


def solve(problem: StepProblem) -> StepSolution:
    """Noise can make eigenvalues of K negative; their size is taken."""
    values, modes = _modes(problem)
    return StepSolution(-(problem.jastrow_slopes @ modes / (1 + np.abs(values))) @ modes.T / 2, 1.0)


def _modes(problem: StepProblem) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of K in the metric S/τ + regularisers."""
    curvature, ridge = problem.gradient.curvature, problem.ridge
    stiffness = (curvature.stiffness + curvature.stiffness.T) / 2
    metric = _JASTROW_RATE * curvature.metric + problem.variance_stiffness
    while True:
        try:
            return scipy.linalg.eigh(stiffness, metric + ridge * np.eye(len(metric)))
        except np.linalg.LinAlgError:  # rounding has outweighed the ridge
            ridge *= 10


RECONFIGURATION = StepRule(solve, needs_skewness=False)
