import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from qmcforce.estimates.blocks import BlockSums, error_factors
from qmcforce.estimates.estimate import Columns
from qmcforce.realspace.sampling.pack import Batch
from qmcforce.realspace.vmc.energy import EnergySums
from qmcforce.runtime.parallel import Team


@settings(derandomize=True, max_examples=50)
@given(sizes=st.lists(st.integers(1, 200), min_size=1, max_size=8))
def test_block_sums_are_bounded_and_do_not_depend_on_how_the_rows_arrive(sizes):
    rows, pieces, whole = np.arange(float(sum(sizes)))[:, None], BlockSums(8, (1,)), BlockSums(8, (1,))
    for piece in np.split(rows, np.cumsum(sizes)[:-1]):
        pieces.add(piece)
    whole.add(rows)
    assert len(pieces.sums) <= 8
    assert pieces.sums.sum() == rows.sum()
    np.testing.assert_array_equal(pieces.sums, whole.sums)


@pytest.mark.parametrize(("memory", "steps"), [(0.0, 16), (0.5, 32), (0.9, 2000), (0.99, 2000)])
def test_errors_allow_for_autocorrelation(memory, steps):
    """400 repeats fix the true variance to 7%, and ignoring the memory would miss it 3 to 200-fold."""
    rng, means, variances = np.random.default_rng(0), [], []
    for _ in range(400):
        noise = rng.normal(size=(steps, 16, 1))
        noise[0] /= np.sqrt(1 - memory**2)
        series, blocks = lfilter([1], [1, -memory], noise, axis=0), BlockSums(128, (16, 1))
        blocks.add((series - series.mean()) / series.size)
        factors = error_factors(blocks.sums, np.ones(blocks.sums.shape[:2]), [slice(0, 1)], Team())
        means.append(series.mean())
        variances.append((factors**2).sum())
    lags = np.arange(1, steps)
    exact = (1 + 2 * ((1 - lags / steps) * memory**lags).sum()) / ((1 - memory**2) * 16 * steps)
    assert np.var(means) == pytest.approx(exact, rel=0.28)
    assert np.mean(variances) == pytest.approx(exact, rel=0.12)


def test_the_covariance_treats_weights_products_and_twists_properly():
    """Large means make a naive error far too big. 600 repeats fix each variance to 6%; 4σ is allowed."""
    rng, values, covariances = np.random.default_rng(1), [], []
    for _ in range(600):
        sums = EnergySums(np.array([0.25, 0.75]), 1, Columns(1, 6))
        for twist in range(2):
            x = rng.normal(size=(64, 8))
            slopes = np.stack(
                [x[:, None] + rng.normal(size=(64, 7, 8)), 5 + x[:, None] + rng.normal(size=(64, 7, 8))],
                axis=1,
            )
            sums.add(twist, 0, Batch(1 / (1 + x**2), 30 * twist - 20 + x, x, x, slopes, x, x, x, x))
        estimate = sums.estimate(Team())
        values.append(np.hstack([part.value for part in estimate.parts])[:3])
        covariances.append(estimate.covariance(Team())[:3, :3])
    scatter = np.cov(np.transpose(values))
    scale = np.sqrt(np.outer(np.diag(scatter), np.diag(scatter)))
    assert np.abs((np.mean(covariances, axis=0) - scatter) / scale).max() < 0.24
