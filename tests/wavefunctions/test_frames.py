import numpy as np
from scipy.stats import unitary_group

from qmcforce.wavefunctions.forms.frames import carry

LEVELS = np.array([-1.0, -0.6, -0.3, -0.299, 0.4, 1.0, 2.5])


def _projector(orbitals):
    return orbitals @ np.linalg.pinv(orbitals)


def test_orbitals_are_unchanged_if_the_mean_field_is_even_across_a_closing_gap():
    rng = np.random.default_rng(0)
    occupied = np.eye(7, 3) + 0.2 * (rng.normal(size=(7, 3)) + 1j * rng.normal(size=(7, 3)))
    phases = np.diag(np.exp(1j * rng.normal(size=7)))
    np.testing.assert_allclose(
        _projector(carry(occupied, LEVELS, LEVELS, phases)), _projector(phases @ occupied), atol=1e-10
    )


def test_the_mean_fields_own_orbitals_follow_it_anywhere():
    carried = carry(np.eye(7, 2), LEVELS, LEVELS + 0.1, unitary_group.rvs(7, random_state=0))
    np.testing.assert_allclose(_projector(carried), _projector(np.eye(7, 2)), atol=1e-10)
