import numpy as np
import pytest
from scipy.special import sph_harm_y

from qmcforce.realspace.hamiltonian.quadrature import ICOSAHEDRON, OCTAHEDRON, TETRAHEDRON


@pytest.mark.parametrize(("points", "degree"), [(TETRAHEDRON, 2), (OCTAHEDRON, 3), (ICOSAHEDRON, 5)])
def test_rules_integrate_spherical_harmonics_up_to_their_degree(points, degree):
    polar, azimuth = np.arccos(points[:, 2]), np.arctan2(points[:, 1], points[:, 0])
    largest = [
        max(abs(sph_harm_y(l, m, polar, azimuth).mean()) for m in range(l + 1)) for l in range(1, degree + 2)
    ]
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1)
    assert max(largest[:-1]) < 1e-14
    assert largest[-1] > 0.1
