"""The linear method (Nakano et al., JCP 152, 204121, 2020, Sec. VII B): the lowest state of H z = E S z.

The basis is Ψ, (O − ⟨O⟩)Ψ for each Jastrow parameter, and one such function for all of Φ and the basis set.
Elements of the Jastrow functions are sampled with the non-symmetric estimator, whose solution has no noise
for an exact wavefunction. Those of the last function come from the mean-field models, with no coupling to
the Jastrow functions. Energies are counted from ⟨E_L⟩.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from qmcforce.realspace.optimize.step_rule import StepProblem, StepRule, StepSolution

# In hartree, on every function but Ψ.
_LEAST_SHIFT, _SHIFT_GROWTH = 0.02, 4.0
# A root with less of Ψ in it than this is an artefact of noise, or too far away for a linear expansion.
_LEAST_WEIGHT = 0.25


def solve(problem: StepProblem) -> StepSolution:
    gradient, curvature = problem.gradient, problem.gradient.curvature
    assert curvature.skewness is not None
    values, vectors = np.linalg.eigh(curvature.metric)
    whiten = vectors / np.sqrt(np.maximum(values, 0) + problem.ridge)
    block = curvature.stiffness + curvature.skewness + problem.variance_stiffness
    block = whiten.T @ (block + problem.ridge * np.eye(len(block))) @ whiten
    # Only noise, or a start far from the minimum, puts an excitation below Ψ. It is reflected above.
    levels, modes = np.linalg.eigh((block + block.T) / 2)
    block -= 2 * (modes * np.minimum(levels, 0)) @ modes.T

    halves = problem.jastrow_slopes @ whiten / 2
    column, length = halves.mean(axis=0), np.sqrt(problem.modelled_length)
    row = column + gradient.mean_energy_slopes @ whiten
    if length:
        block = scipy.linalg.block_diag(block, problem.modelled_gain / length**2)
        column, row = (np.append(own, -problem.modelled_gain / length) for own in (column, row))

    level, mixture = stable_root(row, column, block)
    scale, n = rescaling(mixture @ mixture), len(whiten)
    # With the level fixed the root is linear in the gradient, so each half of the samples has its own.
    steps = -np.linalg.solve(block[:n, :n] - level * np.eye(n), halves.T).T @ whiten.T
    return StepSolution(scale * steps, scale * mixture[-1] / length if length else 0.0)


def stable_root(row: np.ndarray, column: np.ndarray, block: np.ndarray) -> tuple[float, np.ndarray]:
    """Of [[0, row], [column, block + shift]]: the eigenvalue less the shift, and the eigenvector z/z₀.

    The root is the real one below all shifted excitations that holds the most of Ψ. The shift grows until
    there is such a root, and it holds enough.
    """
    shift, lowest = _LEAST_SHIFT, np.linalg.eigvalsh((block + block.T) / 2).min(initial=np.inf)
    while True:
        shifted = block + shift * np.eye(len(block))
        values, vectors = np.linalg.eig(np.block([[np.zeros((1, 1)), row[None]], [column[:, None], shifted]]))
        weights = np.abs(vectors[0]) ** 2 * ((values.imag == 0) & (values.real < lowest + shift / 2))
        root = weights.argmax()
        if weights[root] >= _LEAST_WEIGHT:
            return values[root].real - shift, (vectors[1:, root] / vectors[0, root]).real
        shift *= _SHIFT_GROWTH


def rescaling(squared_length: float) -> float:
    """Shortens a long change, since Ψ is not linear in its parameters.

    It makes the change orthogonal to the mean of the old and the new normalised wavefunction.
    """
    return 1 / (1 + squared_length / (1 + np.sqrt(1 + squared_length)))


LINEAR = StepRule(solve, needs_skewness=True)
