import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfcx

from qmcforce.kernels import lanes
from qmcforce.kernels.lanes import DOUBLE, SINGLE, plain, zeros
from qmcforce.kernels.matrices import add_transposed_product, invert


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


def test_elementary_functions_in_single_precision():
    @numba.njit
    def evaluate(x, real, phases):
        for k in range(len(x)):
            real[0, k], real[1, k], real[2, k] = (
                lanes.exp(-x[k]),
                lanes.scaled_erfc(x[k]),
                lanes.exp(-1e3 - x[k]),
            )
            phases[k] = lanes.unit_phase(x[k])

    x, real = zeros("real", 250, precision=SINGLE), zeros("real", 3, 250, precision=SINGLE)
    phases = zeros("complex", 250, precision=SINGLE)
    plain(x)[:] = np.linspace(0, 6, 4000).reshape(250, 16)
    evaluate(x, real, phases)
    values = plain(x).astype(float)
    np.testing.assert_allclose(
        plain(real), [np.exp(-values), erfcx(values), 0 * values + 2.0**-50], rtol=1e-6
    )
    found = plain(phases)[:, 0] + 1j * plain(phases)[:, 1]
    np.testing.assert_allclose(found, np.exp(2j * np.pi * values), atol=1e-6)


def test_lanes_of_two_precisions_do_not_mix():
    @numba.njit
    def add(first, second):
        first[0] += second[0]

    with pytest.raises(TypeError, match="cannot meet lanes of single precision"):
        add(zeros("real", 1, precision=SINGLE), zeros("real", 1))


@numba.njit
def _add_product(left, right, weight, spare, out):
    add_transposed_product(left, right, weight[0], spare, out)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 5), st.integers(1, 9), st.integers(1, 5), st.sampled_from([SINGLE, DOUBLE]))
def test_a_transposed_product_of_any_shape(inner, rows, columns, precision):
    shapes = (inner, rows), (inner, columns), (1,), (4, columns), (rows, columns)
    arrays, rng = [zeros("real", *shape, precision=precision) for shape in shapes], np.random.default_rng(0)
    for array in arrays:
        plain(array)[...] = rng.integers(-9, 9, plain(array).shape)
    left, right, weight, _, out = map(plain, arrays)
    expected = out + weight * np.einsum("ikw,ijw->kjw", left, right)
    _add_product(*arrays)
    np.testing.assert_array_equal(out, expected)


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
