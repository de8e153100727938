"""The statistics of the response term, on made-up samples."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from qmcforce.kernels.lanes import WIDTH
from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.realspace.vmc.energy import EnergySums
from qmcforce.realspace.vmc.response_sums import ResponseSums
from qmcforce.runtime.parallel import Team


@dataclasses.dataclass
class KnownResponse:
    """Three rotations of one orbital, each of which follows one coordinate at the given rate."""

    rate: float
    rotations = Rotations(4, 1, 1)
    n_coordinates = 3

    def slopes(self, mean, deviations):
        return self.rate * np.vstack([mean, deviations])

    def prefers_table(self, n_gradients):
        return False


@pytest.mark.parametrize("rate", [-0.8, 0.5])
def test_it_equals_adding_the_orbitals_change_to_each_sample(rate):
    """The term is so correlated with the rest that, taken as independent, its error would be far off."""
    rng, team, threads = np.random.default_rng(0), Team(), 2
    sums = ResponseSums(KnownResponse(rate), np.eye(4), threads)
    frozen, whole = (EnergySums(np.ones(1), threads, 9) for _ in range(2))
    for index in range(600):
        weights, energies = rng.uniform(0.2, 1, (2, WIDTH)), rng.normal(-5, 1, (2, WIDTH))
        slopes = rng.normal(size=(2, 2, 9, WIDTH)) * [[[0.1]], [[1]]] + 0.3 * energies[:, None, None]
        derivatives = slopes[:, 1, :3] + 2
        by_table = np.zeros((2, 2, 4))
        by_table[:, index % 2, 1:] = np.einsum("ksw,spw->kp", [weights, weights * energies], derivatives)
        batch = SimpleNamespace(weights=weights, energies=energies, slopes=slopes, orbital_sums=by_table)
        sums.add(index % threads, batch, np.ones(WIDTH))
        frozen.add(0, index % threads, batch)
        slopes[:, 1, :3] += rate * derivatives
        whole.add(0, index % threads, batch)
    plain, expected = frozen.estimate(team), whole.estimate(team)
    found = sums.corrected(plain, 1.0, team)
    np.testing.assert_allclose(found.values, expected.values, atol=1e-9)
    # 150 blocks give each of the three errors to 6%, so this allows their mean 4σ.
    assert np.mean(found.errors[1:4] / expected.errors[1:4]) == pytest.approx(1, abs=0.14)
    np.testing.assert_allclose(np.diag(found.covariance(team)), found.errors**2)
    forecast = sums.forecast(plain, 1.0, team)
    assert np.linalg.norm(forecast.errors[1:4]) == pytest.approx(np.linalg.norm(found.errors[1:4]))
