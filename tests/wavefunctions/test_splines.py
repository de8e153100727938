"""The spline kernels, against the plane waves that they are made from."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.kernels.compiling import EntryPoint
from qmcforce.kernels.lanes import DOUBLE, plain, splat, zeros
from qmcforce.structure.images import wrapped
from qmcforce.wavefunctions import splines as kernels
from qmcforce.wavefunctions.adjoint import make_adjoint
from qmcforce.wavefunctions.lattice import integer_grid, make_lattice
from qmcforce.wavefunctions.shells import Shell, make_basis
from qmcforce.wavefunctions.spline_tables import make_splines
from qmcforce.wavefunctions.wave_orbitals import WaveBands, WaveOrbitals
from tests.probes import TRICLINIC, derivative

NUCLEI, KPOINT = np.array([[0.1, 0.3, 0], [1.4, 0.8, 1.5]]), np.array([0.3, -0.2, 0.15])
INDICES, ORBITALS = integer_grid(np.ones(3)), 11  # more than one group, and not a whole number of them
COEFFICIENTS = np.random.default_rng(0).normal(size=(ORBITALS, len(INDICES), 2)).view(complex)[..., 0] / 5


@EntryPoint
def _read(splines, place, values, derivatives, operated):
    kernels.add_values(splines, None, place[0], splat(2.0, place), values)
    kernels.values_and_derivatives(splines, None, place[0], derivatives)
    kernels.values_and_kinetic(splines, None, place[0], place[1], operated[0], operated[1])


@EntryPoint
def _pull_back(splines, place, bars, energy, log):
    shares = kernels.kinetic_adjoint(splines, None, place[0], place[1], bars[0], bars[1], energy, log)
    energy.particles[0], log.particles[0] = shares


@pytest.fixture(scope="module")
def splines():
    like = make_basis(
        {"H": [Shell(0, np.ones(1), np.ones(1))]}, "HH", NUCLEI, make_lattice(TRICLINIC), KPOINT
    )
    shape, waves = (72, 75, 80), WaveOrbitals(((WaveBands(INDICES, COEFFICIENTS),),), False)
    return make_splines(
        like, shape, KPOINT, waves.transforms(0, np.eye(3, dtype=int), shape), ORBITALS, DOUBLE
    )


def exact(points):
    """(points, orbitals)."""
    return (
        np.exp(1j * points @ (KPOINT + 2 * np.pi * INDICES @ np.linalg.inv(TRICLINIC).T).T) @ COEFFICIENTS.T
    )


def gradient_and_laplacian(function, points, h=2e-3):
    ends = np.array([[function(points + sign * h * axis) for sign in (1, -1)] for axis in np.eye(3)])
    return (ends[:, 0] - ends[:, 1]) / (2 * h), (ends.sum(axis=(0, 1)) - 6 * function(points)) / h**2


def in_lanes(*vectors):
    array = zeros("vector", len(vectors))
    plain(array)[...] = np.transpose(vectors, (0, 2, 1))
    return array


def numbers(array):
    return (plain(array)[..., 0, :] + 1j * plain(array)[..., 1, :]).mT


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 2**32))
def test_values_and_derivatives_anywhere(splines, seed):
    points, drift = np.random.default_rng(seed).normal(0, [[[9]], [[1]]], (2, 8, 3))
    points[0] = 0  # on the cell's corner
    out = [zeros("complex", *shape, ORBITALS) for shape in ((), (5,), (2,))]
    _read(splines, in_lanes(points, drift), *out)
    (gradient, laplacian), (values, derivatives, operated) = (
        gradient_and_laplacian(exact, points),
        map(numbers, out),
    )
    np.testing.assert_allclose([values / 2, derivatives[0], operated[0]], [exact(points)] * 3, atol=2e-6)
    np.testing.assert_allclose(derivatives[1:4], gradient, atol=1e-4)
    np.testing.assert_allclose(derivatives[4], laplacian, atol=2e-2)
    np.testing.assert_allclose(
        operated[1], -laplacian / 2 - np.einsum("pa,apo->po", drift, gradient), atol=1e-2
    )


@pytest.mark.parametrize("moved", ["electron", "nuclei", "cell"])
def test_the_adjoint_is_that_of_orbitals_which_are_dragged_along(splines, moved):
    rng = np.random.default_rng(1)
    points, drift = rng.normal(0, 0.9, (2, 8, 3))
    bars, energy, log = zeros("complex", 2, ORBITALS), make_adjoint(1, 2, 0), make_adjoint(1, 2, 0)
    plain(bars)[...] = rng.normal(size=plain(bars).shape)
    _pull_back(splines, in_lanes(points, drift), bars, energy, log)
    shifts = rng.normal(size=(3, 3)) * np.c_[[moved == "electron", *[moved == "nuclei"] * 2]]
    strain = rng.normal(size=(3, 3)) * (moved == "cell")
    strain += strain.T

    def terms(h):
        def orbitals(places):
            unstrained = places @ np.linalg.inv(np.eye(3) + h * strain)
            d = wrapped(unstrained[:, None] - NUCLEI, TRICLINIC)
            pulls = np.maximum(1 / ((d * d).sum(axis=2) + 1) - splines.limit, 0) ** 3
            shares = pulls / (pulls.sum(axis=1, keepdims=True) + splines.floor)
            rest = (1 - shares.sum(axis=1, keepdims=True)) * shifts[1:].mean(axis=0)
            return exact(unstrained + h * (np.einsum("pi,pia->pa", shares, d @ strain - shifts[1:]) - rest))

        places = (points + h * shifts[0]) @ (np.eye(3) + h * strain)
        gradient, laplacian = gradient_and_laplacian(orbitals, places)
        operated, (of_values, of_operated) = (
            -laplacian / 2 - np.einsum("pa,apo->po", drift, gradient),
            numbers(bars),
        )
        both = of_values * orbitals(places) + of_operated * operated, of_operated * orbitals(places)
        return np.sum(both, axis=2).real

    voigt = strain[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
    # A cubic's third derivative is only good to first order in the spacing.
    for adjoint, expected, tolerance in zip(
        (energy, log), derivative(terms, 1e-3), (0.05, 1e-4), strict=True
    ):
        found = np.tensordot(shifts, plain(adjoint.particles)) + voigt @ plain(adjoint.strain).reshape(6, 8)
        assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)
