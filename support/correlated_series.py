"""Correlated series of mean zero, and how far their estimated means miss."""

import numpy as np
from scipy.signal import lfilter

from qmcforce.analysis import average, equilibration_length


def _filtered(rng: np.random.Generator, length: int, feedback: list[float]) -> np.ndarray:
    series = lfilter([1], [1, *feedback], rng.normal(size=length + 1000))[1000:]
    return series / np.linalg.norm(lfilter([1], [1, *feedback], np.eye(1, 1000)[0]))


def _slow(rng: np.random.Generator, length: int) -> np.ndarray:
    return _filtered(rng, length, [-0.95])


SERIES = {
    "independent": lambda rng, n: rng.normal(size=n),
    "slow": _slow,
    "slow under noise": lambda rng, n: _slow(rng, n) + 3 * rng.normal(size=n),
    "slow under a vibration": lambda rng, n: _slow(rng, n) + 2 * _filtered(rng, n, [-1.8, 0.96]),
    "slow after a transient": lambda rng, n: _slow(rng, n) + 20 * np.exp(-np.arange(n) / 60),
}


def misses(name: str, runs: int, length: int) -> np.ndarray:
    """Each run's mean after the automatic cut, in its own error bars."""
    rng, found = np.random.default_rng(0), []
    for _ in range(runs):
        series = SERIES[name](rng, length)
        mean = average(series[equilibration_length(series) :])
        found.append(mean.value / mean.error)
    return np.array(found)
