import itertools

import numpy as np
import pytest

from qmcforce.realspace.vmc.finite_size import finite_size_correction

HALF_SPACE = np.array([n for n in itertools.product(range(-2, 3), repeat=3) if n > (0, 0, 0)])


def gas(n_electrons, r_s):
    volume = 4 * np.pi / 3 * r_s**3 * n_electrons
    wavevectors = 2 * np.pi * HALF_SPACE / volume ** (1 / 3)
    return wavevectors, np.linalg.norm(wavevectors, axis=1), volume, np.sqrt(3 / r_s**3)


@pytest.mark.parametrize("n_electrons", [54, 1000])
def test_electron_gas_gains_half_a_plasmon(n_electrons):
    wavevectors, k, volume, plasmon = gas(n_electrons, 1.4)
    q = k / (2 * 1.9191583 / 1.4)
    free = 1.5 * q - 0.5 * q**3
    gaskell = (free**-2 + (2 * plasmon / k**2) ** 2) ** -0.5
    energy, pressure = finite_size_correction(wavevectors, gaskell, n_electrons, volume)
    assert energy == pytest.approx(plasmon / 2, rel=1e-3)
    # The plasma frequency goes as volume^(-1/2).
    assert pressure == pytest.approx(energy / (2 * volume), rel=1e-3)


def test_insulator_has_the_missing_coulomb_term_and_the_jastrow_term():
    wavevectors, k, volume, plasmon = gas(54, 2.0)
    density, bare = 54 / volume, 0.4 * k**2
    screened = (bare**-2 + (2 * plasmon / k**2) ** 2) ** -0.5
    potential = 2 * np.pi * density * screened[0] / k[0] ** 2
    kinetic = k[0] ** 2 * (1 / screened[0] - 1 / bare[0]) / 8
    energy, pressure = finite_size_correction(wavevectors, screened, 54, volume)
    assert energy == pytest.approx(potential + kinetic)
    assert pressure == pytest.approx((potential + 2 * kinetic) / (3 * volume))


def test_degenerate_input_stays_finite():
    wavevectors, k, volume, plasmon = gas(14, 1.4)
    assert finite_size_correction(wavevectors, 0 * k, 14, volume) == (0, 0)
    assert finite_size_correction(wavevectors[:1], np.array([5.0]), 14, volume)[0] == pytest.approx(
        plasmon / 2
    )
