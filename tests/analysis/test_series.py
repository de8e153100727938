import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from qmcforce.analysis import Average, average, equilibration_length
from qmcforce.analysis.series import blocking_curve, drifts
from qmcforce.errors import InputError
from support.correlated_series import SERIES, misses


@pytest.mark.parametrize("name", SERIES)
def test_errors_match_the_scatter_of_independent_runs(name):
    """The RMS of 200 misses, in error bars, is known to 5%. It may be 4σ above 1, or a third below."""
    assert 2 / 3 < np.sqrt(np.mean(misses(name, runs=200, length=4000) ** 2)) < 1.2


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 999), st.integers(2, 400), st.floats(-1e4, 1e4), st.floats(1e-2, 1e2))
def test_a_change_of_units_changes_nothing_else(seed, length, shift, scale):
    series = lfilter([1], [1, -0.8], np.random.default_rng(seed).normal(size=length))
    mean, moved = average(series), average(shift + scale * series)
    assert moved.value == pytest.approx(shift + scale * mean.value, abs=1e-8)
    assert moved.error == pytest.approx(scale * mean.error, rel=1e-6)
    assert 0 < mean.independent_samples <= length * (1 + 1e-12)
    assert equilibration_length(shift + scale * series) == equilibration_length(series) <= length // 2


def test_a_drift_is_noticed_and_noise_is_not():
    noise = np.random.default_rng(0).normal(size=(50, 500))
    assert all(drifts(row + np.linspace(0, 2, 500)) for row in noise)
    assert sum(map(drifts, noise)) <= 1


def test_a_short_correlated_series_is_not_called_reliable():
    rng = np.random.default_rng(0)
    assert not any(average(rng.normal(size=200).cumsum()).reliable for _ in range(20))
    assert average(rng.normal(size=200)).reliable


def test_blocking_rises_with_correlation():
    lengths, errors = blocking_curve(np.repeat(np.random.default_rng(0).normal(size=512), 4)).T
    assert list(lengths[:3]) == [1, 2, 4]
    assert errors[2] / errors[0] == pytest.approx(2, rel=0.01)


def test_degenerate_series():
    assert np.isnan(average([3.0]).error)
    assert (average([0.1] * 50).error, equilibration_length([0.1] * 50)) == (0, 0)
    assert str(Average(12.3456, 0.0234)) == "12.346 ± 0.023"
    for bad in ([], [1, np.nan], [[1, 2]]):
        with pytest.raises(InputError):
            average(bad)
