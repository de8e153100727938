from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from qmcforce import __version__
from qmcforce.errors import InputError
from qmcforce.store.tree import load_tree, read_tree, save_tree, write_tree

keys = st.text(min_size=1, max_size=5) | st.sampled_from([".", "..", "a/b", "%2E"])
arrays = npst.arrays(
    st.sampled_from([bool, np.int32, np.uint64, np.float32, np.float64, np.complex128]),
    npst.array_shapes(min_dims=0, min_side=0, max_side=3),
)
leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.complex_numbers() | st.text() | arrays
nodes = st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(keys, inner), max_leaves=8)


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        assert_identical(list(found.values()), list(expected.values()))
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        assert repr(found) == repr(expected)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.dictionaries(keys, nodes, max_size=4))
def test_any_tree_comes_back_with_its_types_and_order(tree):
    with h5py.File("memory", "w", driver="core", backing_store=False, track_order=True) as file:
        write_tree(file, tree)
        assert_identical(read_tree(file), tree)


SAMPLE = {
    "array": np.arange(6.0).reshape(2, 3),
    "symbols": np.array(["H", "Å"]),
    "seed": 2**100,
    "a/b": [None, True, 1.5, "Å\0", "\udce9", {"phase": 1j}, *range(6)],
}


def test_the_stored_layout_stays_readable():
    version, tree = load_tree(Path(__file__).parents[1] / "fixtures" / "tree-v1.h5", "sample", 2)
    assert version == 1
    assert_identical(tree, SAMPLE)


def test_a_random_generator_continues_from_a_file(tmp_path):
    original, restored = np.random.default_rng(5), np.random.default_rng(6)
    save_tree(tmp_path / "a.h5", "sample", 1, original.bit_generator.state)
    restored.bit_generator.state = load_tree(tmp_path / "a.h5", "sample", 1)[1]
    assert restored.random() == original.random()
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["qmcforce_version"] == __version__


def test_a_failed_save_keeps_the_old_file_and_leaves_no_draft(tmp_path):
    path = tmp_path / "a.h5"
    save_tree(path, "sample", 1, SAMPLE)
    with pytest.raises(TypeError, match="not plain data"):
        save_tree(path, "sample", 1, {"first": 1, "second": object()})
    assert_identical(load_tree(path, "sample", 1)[1], SAMPLE)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("name", "cause"), [("absent/a.h5", "does not exist"), (".", "not a regular file")])
def test_an_impossible_destination_is_named(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        save_tree(tmp_path / name, "sample", 1, {})


def flip_a_stored_number(path):
    path.write_bytes(path.read_bytes().replace(np.float64(777).tobytes(), np.float64(778).tobytes()))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (Path.unlink, "No such file"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_text("3\nwater\n"), "not HDF5"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (flip_a_stored_number, "damaged"),
        (lambda path: h5py.File(path, "w").close(), "did not write it"),
        (lambda path: save_tree(path, "other", 1, {}), "other file, not a sample file"),
        (lambda path: save_tree(path, "sample", 2, {}), "version 2.*upgrade"),
    ],
)
def test_an_unusable_file_is_refused_with_its_cause(tmp_path, spoil, cause):
    path = tmp_path / "a.h5"
    save_tree(path, "sample", 1, {"values": np.arange(1000.0)})
    spoil(path)
    with pytest.raises(InputError, match=cause):
        load_tree(path, "sample", 1)
