"""The linear method's matrices and its root."""

import numpy as np
import pytest
import scipy.linalg

from qmcforce.realspace.optimize.gradient import sample_gradient
from qmcforce.realspace.optimize.linear import rescaling, stable_root
from support.cases import hydrogen
from support.sampling import make_sampler


def test_the_sampled_matrices_are_those_of_their_definitions(monkeypatch):
    sampler, batches = make_sampler(hydrogen(2, 1.8, seed=0)), []
    honest = sampler.run

    def overheard(steps, measure, sink, *options):
        honest(steps, measure, lambda *given: (batches.append(given[2]), sink(*given)), *options)

    monkeypatch.setattr(sampler, "run", overheard)
    directions = sampler.parameters.jastrow.free_directions()
    gradient = sample_gradient(sampler, 200, directions, False, False, with_skewness=True)
    weights = np.concatenate([batch.weights.ravel() for batch in batches])
    weights /= weights.sum()
    energies = np.concatenate([batch.energies.ravel() for batch in batches])
    by_sample = np.concatenate([batch.parameter_slopes for batch in batches]).transpose(1, 0, 3, 2)
    slopes, logs = by_sample.reshape(2, len(weights), -1) @ directions
    logs -= weights @ logs
    operated = slopes + (energies - weights @ energies)[:, None] * logs  # (H − E)(O − ⟨O⟩)Ψ / Ψ
    curvature = gradient.curvature
    np.testing.assert_allclose(
        curvature.stiffness + curvature.skewness, logs.T * weights @ operated, atol=1e-8
    )
    np.testing.assert_allclose(gradient.mean_energy_slopes, weights @ slopes, atol=1e-10)


def test_thinning_leaves_the_gradient_whole_and_the_matrices_unbiased(monkeypatch):
    def measured():
        sampler = make_sampler(hydrogen(2, 1.8, seed=0))
        return sample_gradient(sampler, 20_000, sampler.parameters.jastrow.free_directions(), False, False)

    monkeypatch.setattr("qmcforce.realspace.optimize.gradient._MOST_SAMPLES_FOR_MATRICES", np.inf)
    whole = measured()
    monkeypatch.setattr("qmcforce.realspace.optimize.gradient._MOST_PARAMETERS_UNTHINNED", 0)
    monkeypatch.setattr(
        "qmcforce.realspace.optimize.gradient._THINNED_SAMPLES_PER_PARAMETER", 4000 / whole.jastrow.shape[1]
    )
    thinned = measured()
    np.testing.assert_allclose(thinned.jastrow, whole.jastrow, atol=1e-12)
    # A variance from 4,000 samples scatters by a few per cent, and a wrong weight would give a factor of 5.
    assert 1e-6 < abs(np.trace(thinned.curvature.metric) / np.trace(whole.curvature.metric) - 1) < 0.2


def test_the_root_of_a_sound_problem_is_the_ground_state(monkeypatch):
    monkeypatch.setattr("qmcforce.realspace.optimize.linear._LEAST_SHIFT", 1e-12)
    hamiltonian = np.array([[0, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 2]])
    levels, states = scipy.linalg.eigh(hamiltonian)
    level, mixture = stable_root(hamiltonian[0, 1:], hamiltonian[1:, 0], hamiltonian[1:, 1:])
    assert level == pytest.approx(levels[0])
    np.testing.assert_allclose(mixture, states[1:, 0] / states[0, 0])


@pytest.mark.parametrize(
    ("row", "column", "block"),
    [
        pytest.param([1e-3, 0.1], [1e-3, 0.1], [[-5, 0], [0, 1]], id="a state far below"),
        pytest.param([-1.0], [1.0], [[0.1]], id="complex roots"),
        pytest.param([1e-3], [1.0], [[0.0]], id="a root with little of the wavefunction"),
    ],
)
def test_the_shift_grows_until_the_step_is_short_and_downhill(row, column, block):
    row, column, block = np.array(row), np.array(column), np.array(block, float)
    level, mixture = stable_root(row, column, block)
    assert mixture @ mixture <= 3
    assert mixture @ column < 0
    np.testing.assert_allclose((block - level * np.eye(len(block))) @ mixture, -column)


def test_the_rescaled_change_is_orthogonal_to_the_mean_wavefunction():
    old, linear = np.array([1.0, 0]), np.array([1, 1.5])
    change = rescaling(1.5**2) * linear - old
    assert change @ (old + linear / np.linalg.norm(linear)) == pytest.approx(0, abs=1e-12)
