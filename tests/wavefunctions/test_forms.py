"""The forms of Φ: antisymmetry, updates against recomputation, conversions and overlaps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit

from qmcforce.kernels.lanes import plain, zeros
from qmcforce.meanfield import MeanField
from qmcforce.realspace.parameters import Orbitals
from qmcforce.store.tree import load_tree, save_tree
from qmcforce.wavefunctions.antisymmetric.core import ratio_with, rebuild, replace, to_orbitals
from qmcforce.wavefunctions.antisymmetric.state import make_state
from qmcforce.wavefunctions.forms.conversion import Target, convert, overlap_of
from qmcforce.wavefunctions.forms.pair_statistics import natural_metric
from qmcforce.wavefunctions.forms.pairing import Pairing
from qmcforce.wavefunctions.forms.skew import log_pfaffian, natural_pairs, skewed
from tests.forms import antisymmetric, in_fock_space, normal, pfaffian, random_form

M = 6
LEVELS = np.array([-1.1, -0.5, -0.4, 0.1, 0.3, 0.9])
ANSATZES = ["sd", "agp", "agpn", "pfaffian", "pfn", "multideterminant"]
SEEDS, ELECTRONS = st.integers(0, 2**32), st.sampled_from([(1, 1), (2, 1), (2, 2), (3, 1), (4, 1), (3, 3)])
quickly = settings(derandomize=True, deadline=None, max_examples=25)


@quickly
@given(SEEDS, st.integers(1, 4), st.booleans())
def test_the_pfaffian_squared_is_the_determinant(seed, half, is_complex):
    matrix = skewed(normal(np.random.default_rng(seed), is_complex, 2 * half, 2 * half))
    phase, log = log_pfaffian(matrix)
    assert phase * np.exp(log) == pytest.approx(pfaffian(matrix))
    assert pfaffian(matrix) ** 2 == pytest.approx(np.linalg.det(matrix))


@quickly
@given(SEEDS, st.booleans(), st.lists(st.sampled_from([0, 1e-11, 0.3, 1, 50]), min_size=2, max_size=8))
def test_natural_pairs_rebuild_their_matrix_even_if_degenerate(seed, is_complex, weights):
    p, q = np.split(
        np.linalg.qr(normal(np.random.default_rng(seed), is_complex, *[2 * len(weights)] * 2))[0], 2, axis=1
    )
    pairs = natural_pairs(matrix := skewed((p * weights) @ q.T))
    both = np.hstack([pairs.p, pairs.q])
    np.testing.assert_allclose(pairs.matrix(), matrix, atol=1e-11)
    np.testing.assert_allclose(both.conj().T @ both, np.eye(len(both)), atol=1e-10)
    np.testing.assert_allclose(pairs.weights, sorted(weights, reverse=True), atol=1e-11)


@quickly
@given(SEEDS, st.sampled_from(ANSATZES), ELECTRONS.filter(lambda counts: counts[0] > 1), st.booleans())
def test_amplitudes_follow_the_definition_and_are_antisymmetric(seed, ansatz, electrons, is_complex):
    rng = np.random.default_rng(seed)
    form = random_form(ansatz, M, electrons, is_complex, rng)
    up, down = (normal(rng, is_complex, n, M) for n in electrons)
    phases, logs = form.amplitudes(np.array([up, up[[1, 0, *range(2, len(up))]]]), np.array([down, down]))
    assert phases * np.exp(logs) == pytest.approx(np.array([1, -1]) * antisymmetric(form, up, down)[0])


@njit
def _move_each_in_turn(part, state, values, new_values, chances, ratios):
    rebuild(part, values, state)
    for i in range(len(values)):
        to_orbitals(part, i, new_values[i], state.operated[0])
        ratios[i] = ratio_with(part, state, i, state.operated[0])
        replace(part, state, i, state.operated[0], chances[i] > 0.0)


def _lanes(array):
    lanes = zeros("complex" if np.iscomplexobj(array) else "real", *array.shape[:-1])
    plain(lanes)[...] = np.stack([array.real, array.imag], axis=-2) if np.iscomplexobj(array) else array
    return lanes


@pytest.mark.parametrize("ansatz", ANSATZES)
@pytest.mark.parametrize("electrons", [(3, 3), (3, 2), (4, 2)])
def test_the_ratios_of_a_projection_equal_recomputed_ones(ansatz, electrons):
    rng, n = np.random.default_rng(0), sum(electrons)
    form, (old, new), chances = (
        random_form(ansatz, M, electrons, True, rng),
        normal(rng, True, 2, n, M, 8),
        rng.normal(size=(n, 8)),
    )
    part, ratios = form.tables(np.eye(M, dtype=complex)), zeros("complex", n)
    _move_each_in_turn(part, make_state(part, "complex"), _lanes(old), _lanes(new), _lanes(chances), ratios)
    for lane in (0, 5):
        values = old[..., lane]
        for i in range(n):
            moved = np.where(np.arange(n)[:, None] == i, new[..., lane], values)
            after, before = (antisymmetric(form, *np.split(own, electrons[:1]))[0] for own in (moved, values))
            assert complex(*plain(ratios)[i, :, lane]) == pytest.approx(after / before, rel=1e-8)
            values = moved if chances[i, lane] > 0 else values


def _overlap(first, second):
    return abs(np.vdot(in_fock_space(first, M), in_fock_space(second, M)))


@quickly
@given(SEEDS, *[st.sampled_from(["agp", "agpn", "pfaffian", "pfn"])] * 2, ELECTRONS, st.booleans())
def test_overlaps_equal_sums_over_all_determinants(seed, one, other, electrons, is_complex):
    rng = np.random.default_rng(seed)
    first, second = (random_form(ansatz, M, electrons, is_complex, rng) for ansatz in (one, other))
    assert overlap_of(first, second) == pytest.approx(_overlap(first, second), abs=1e-5)


@quickly
@given(SEEDS, ELECTRONS, st.booleans())
def test_conversions_upwards_are_exact_and_can_be_undone(seed, electrons, is_complex):
    form = start = random_form("sd", M, electrons, is_complex, np.random.default_rng(seed))
    count = electrons[0] + 1
    for target in (
        Target(True, False, count),
        Target(True, True, count),
        Target(True, True),
        Target(True),
        Target(),
    ):
        form, overlap = convert(form, target, LEVELS)
        assert (overlap, _overlap(form, start)) == pytest.approx((1, 1), abs=1e-5)


@pytest.mark.parametrize("target", [Target(), Target(True), Target(True, False, 4), Target(True, True, 3)])
@pytest.mark.parametrize(("electrons", "is_complex"), [((2, 2), False), ((3, 2), True), ((3, 1), False)])
def test_conversions_downwards_reach_a_maximum_of_the_overlap(target, electrons, is_complex):
    rng = np.random.default_rng(1)
    start = convert(random_form("sd", M, electrons, is_complex, rng), Target(True, True), LEVELS)[0]
    start = start.changed(matrix=start.matrix + 0.08 * skewed(normal(rng, is_complex, 2 * M, 2 * M)))
    form, overlap = convert(start, target, LEVELS)
    assert overlap == pytest.approx(_overlap(form, start), abs=1e-5)
    parametrisation = form.parametrisation(LEVELS)
    for direction in rng.normal(0, 0.003, (4, parametrisation.size)):
        assert (
            max(_overlap(parametrisation.form(sign * direction), start) for sign in (1, -1))
            < overlap + 2e-5
            < 1
        )


def test_the_metric_is_the_squared_change_of_the_normalised_function():
    weights, h = np.array([3.0, 1.0, 1.0, 0.4, 0.1, 0.0]), 1e-5

    def state(a, b, change):
        block = np.diag(weights)
        block[a, b] += change
        return in_fock_space(
            Pairing((2, 2), skewed(np.pad(block, [(0, M), (M, 0)])), np.zeros((M, 0)), False), M
        )

    for a, b in [(0, 1), (1, 2), (1, 4), (3, 5), (1, 1), (3, 3), (5, 5)]:
        expected = np.linalg.norm((state(a, b, h) - state(a, b, -h)) / (2 * h)) ** 2
        assert natural_metric(weights, 2)[a, b] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("ansatz", ANSATZES)
def test_a_form_survives_a_file_and_a_move_that_changes_nothing(ansatz, tmp_path):
    form = random_form(ansatz, M, (3, 2), True, np.random.default_rng(2))
    orbitals = Orbitals((0.1, 0, 0), 1.0, MeanField(np.eye(M), LEVELS, np.eye(M), 0.0, 0)).with_form(form)
    save_tree(tmp_path / "form.h5", "test", 1, orbitals.to_tree())
    read = Orbitals.from_tree(load_tree(tmp_path / "form.h5", "test", 1)[1])
    np.testing.assert_allclose(in_fock_space(read.form, M), in_fock_space(form, M), atol=1e-13)
    assert not read.untouched
    near = convert(
        Orbitals((0, 0, 0), 1.0, read.mean_field).form_or_default(3, 2), Target(True, True), LEVELS
    )[0]
    assert _overlap(near.carried(LEVELS, LEVELS, np.eye(M)), near) == pytest.approx(1)
