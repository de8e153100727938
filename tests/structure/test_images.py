import numpy as np
from ase.geometry import get_distances
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.structure.images import half_width, lattice_jumps, pair_distances, reduced, wrapped


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 2**32))
def test_distances_in_any_skewed_cell_are_those_of_ase(seed):
    rng = np.random.default_rng(seed)
    cell = np.diag(rng.uniform(1, 4, 3)) + np.tril(rng.uniform(-6, 6, (3, 3)), -1)
    positions, lattice = rng.uniform(-20, 20, (6, 3)), reduced(cell)
    vectors, expected = get_distances(positions, cell=cell, pbc=True)
    np.testing.assert_allclose(pair_distances(positions, lattice), expected, atol=1e-9)

    near, moves = expected < half_width(lattice), positions - positions[:, None]
    np.testing.assert_allclose(wrapped(moves, lattice)[near], vectors[near], atol=1e-9)
    whole = lattice_jumps(moves, lattice) @ np.linalg.inv(cell)
    np.testing.assert_allclose(whole, np.rint(whole), atol=1e-7)
