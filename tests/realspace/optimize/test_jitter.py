"""The share of the parameters' noise in a force, from made-up steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.estimates.estimate import Part
from qmcforce.realspace.optimize.jitter import AT_FIXED_ORBITALS as PRIOR
from qmcforce.realspace.optimize.jitter import noise_share


def steps_of(rng, share, jitter, count, size):
    errors = rng.uniform(0.5, 3, size)
    return [
        Part(5 + errors * np.sqrt(1 + share * jitter) * rng.normal(size=size), errors, None)
        for _ in range(count)
    ]


@pytest.mark.parametrize("share", [0.0, 0.2, 1.5])
def test_many_steps_give_the_share_of_this_system(share):
    found = noise_share(steps_of(np.random.default_rng(0), share, 0.5, 200, 160), 0.5, 160, PRIOR)
    assert found == pytest.approx(share, abs=0.1)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.floats(-1, 5))
def test_a_few_steps_of_one_bond_stay_near_the_usual_share(seed, jitter):
    assert (
        0 <= noise_share(steps_of(np.random.default_rng(seed), PRIOR.share, 0.5, 12, 1), jitter, 1, PRIOR) < 1
    )


def test_exact_forces_have_nothing_to_measure():
    assert noise_share([Part(np.zeros(3), np.zeros(3), None)] * 12, 0.5, 3, PRIOR) == PRIOR.share
