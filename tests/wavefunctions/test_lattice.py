import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.wavefunctions.lattice import folded_images, images_within, integer_grid, make_lattice


@settings(derandomize=True, max_examples=30, deadline=None)
@given(seed=st.integers(0, 2**32), reach=st.floats(0.3, 1.8))
def test_no_image_within_reach_is_missed(seed, reach):
    rng = np.random.default_rng(seed)
    vectors = np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3))
    lattice, grid = make_lattice(vectors), integer_grid(np.full(3, 7))
    indices, translations = folded_images(lattice, reach)[0], images_within(lattice, reach)
    for fractions in rng.choice([-0.5, -0.31, -0.01, 0.01, 0.2, 0.5], (10, 3)):
        count = np.sum(np.linalg.norm((fractions - grid) @ vectors, axis=1) < reach)
        assert (
            np.sum(np.linalg.norm((fractions - indices * np.sign(fractions)) @ vectors, axis=1) < reach)
            == count
        )
        assert np.sum(np.linalg.norm(fractions @ vectors - translations, axis=1) < reach) == count


def test_folding_leaves_eight_of_a_cubes_27_images():
    cube = make_lattice(np.eye(3))
    assert (len(folded_images(cube, 0.99)[0]), len(images_within(cube, 0.99))) == (8, 27)
