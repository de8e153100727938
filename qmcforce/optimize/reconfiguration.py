"""Stochastic reconfiguration with an implicit time step:  (S/τ + K) δ = −g/2.

S = cov(O, O) is Sorella's metric (Nakano et al., JCP 152, 204121, 2020, Sec. VII A), and K = ⟨O|H − E|O⟩.
The explicit method drops K and is stable only for τ below the inverse of the highest excitation. With K any
τ is stable, so there is no step to tune. S and K are sampled for the Jastrow factor. For Φ they
come from its form's mean-field model, so no matrix over its parameters is ever formed.
"""

from __future__ import annotations

import numpy as np

from qmcforce.optimize.methods import Method, Problem, Solution

_JASTROW_RATE = 0.1  # 1/τ in hartree


def solve(problem: Problem) -> Solution:
    return Solution(-problem.jastrow_slopes @ _inverse_curvature(problem) / 2, 1.0)


def _inverse_curvature(problem: Problem) -> np.ndarray:
    """(S/τ + K + regularisers)⁻¹. Noise can make eigenvalues of K negative; their size is taken."""
    metric, stiffness = problem.gradient.curvature.metric, problem.gradient.curvature.stiffness
    values, vectors = np.linalg.eigh(_JASTROW_RATE * metric + problem.variance_stiffness)
    whiten = vectors / np.sqrt(np.maximum(values, 0) + problem.ridge)
    values, vectors = np.linalg.eigh(whiten.T @ (stiffness + stiffness.T) @ whiten / 2)
    modes = whiten @ vectors
    return (modes / (1 + np.abs(values))) @ modes.T


RECONFIGURATION = Method(solve, needs_skewness=False)
