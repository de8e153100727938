import numba
import numpy as np
import pytest
from scipy.special import erfcx

from qmcforce.kernels import lanes
from qmcforce.kernels.lanes import plain, zeros
from qmcforce.kernels.matrices import invert


def test_elementary_functions_agree_with_scipy():
    @numba.njit
    def evaluate(x, real, phases):
        for k in range(len(x)):
            real[0, k], real[1, k] = lanes.exp(100.0 - 50.0 * x[k]), lanes.scaled_erfc(x[k])
            phases[k] = lanes.unit_phase(7.0 * x[k] - 20.0)

    x, real, phases = zeros("real", 500), zeros("real", 2, 500), zeros("complex", 500)
    values = plain(x)
    values[:] = np.linspace(0, 6, values.size).reshape(values.shape)
    evaluate(x, real, phases)
    np.testing.assert_allclose(plain(real), [np.exp(100 - 50 * values), erfcx(values)], rtol=2e-12)
    expected = np.exp(2j * np.pi * (7 * values - 20))
    np.testing.assert_allclose(plain(phases)[:, 0] + 1j * plain(phases)[:, 1], expected, atol=1e-13)


def test_each_lane_pivots_for_itself():
    rng, n = np.random.default_rng(0), 7
    # Near-permutation matrices, each of which fails without its own row exchanges.
    matrices = np.array([np.eye(n)[rng.permutation(n)] for _ in range(lanes.WIDTH)])
    matrices += 1e-13 * rng.normal(size=matrices.shape)
    array = zeros("real", n, n)
    plain(array)[:] = matrices.transpose(1, 2, 0)
    determinants = zeros("real", 1)

    @numba.njit
    def evaluate(array, pivots, determinants):
        determinants[0] = invert(array, len(pivots), pivots)

    evaluate(array, zeros("real", n), determinants)
    np.testing.assert_allclose(plain(determinants)[0], np.linalg.det(matrices))
    np.testing.assert_allclose(plain(array).transpose(2, 0, 1), np.linalg.inv(matrices), atol=1e-14)


@pytest.mark.parametrize("kind", ["real", "complex", "vector"])
def test_arrays_are_aligned_for_vector_loads(kind):
    assert all(zeros(kind, n).ctypes.data % 64 == 0 for n in range(1, 30))
