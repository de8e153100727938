"""Trees of plain data in HDF5.

A tree is a nested dict with str keys. Its values are NumPy arrays, numbers, bools, strings, None,
trees, or lists of any of these. Dicts and lists become groups and the rest datasets, so any HDF5
tool can read the file. Tuples come back as lists, and NumPy scalars as Python's own.
"""

from __future__ import annotations

import io
import os
import zlib
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

import h5py
import numpy as np

from qmcforce.runtime.files import naming_write_errors, replacing, writable_target
from qmcforce.store import hdf5_file

Tree = dict[str, Any]

# The attribute on a node whose Python type its HDF5 type does not imply.
_TYPE = "python_type"
# A checksum needs a chunked layout, whose index would dwarf a smaller array.
_CHECKSUM_FROM_BYTES = 4096
# The root attribute with the checksum of the whole tree. The first release did not write it.
_CHECKSUM = "checksum"


def write_tree(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    """Write the entries of `tree` into `group`, which must not hold any of its keys yet."""
    for key, value in tree.items():
        if not isinstance(key, str) or not key:
            raise TypeError(f"a tree's keys are non-empty strings, but {group.name} has the key {key!r}")
        # "/" and "." would be read as paths.
        _write_node(group, "%2E" if key == "." else quote(key, safe=" +"), value)


def read_tree(group: h5py.Group) -> Tree:
    """The tree that `write_tree` put into `group`, wholly in memory."""
    return {unquote(name): _read_node(group[name]) for name in group}


def tree_image(tree: Mapping[str, Any]) -> bytes:
    """The bytes of an HDF5 file that holds just `tree`."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        write_tree(file, tree)
    return buffer.getvalue()


def tree_from_image(image: bytes) -> Tree:
    with h5py.File(io.BytesIO(image), "r") as file:
        return read_tree(file)


def save_tree(
    path: str | os.PathLike[str], kind: str, version: int, tree: Mapping[str, Any], sole_writer: bool = False
) -> None:
    """Write `tree` as a file. A kill at any moment leaves either the old file or the new one.

    A `sole_writer` holds the file's lock.
    """
    writable_target(path)
    # In memory, because HDF5 does not survive a full disk.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True, libver=hdf5_file.CHECKSUMMED_RECORDS) as file:
        write_tree(file, tree)
        file.attrs.update(hdf5_file.root_attributes(kind, version) | {_CHECKSUM: _checksum(read_tree(file))})
    with naming_write_errors(path), replacing(path, sole_writer) as draft:
        draft.write_bytes(buffer.getbuffer())


def load_tree(path: str | os.PathLike[str], kind: str, newest_version: int) -> tuple[int, Tree]:
    """The format version and the tree of a file that `save_tree` wrote with this `kind`."""
    with hdf5_file.naming_damage(path):
        with hdf5_file.open_hdf5(path, kind) as file:
            version = hdf5_file.checked_version(file, kind, newest_version)
            hdf5_file.check_all_heaps(path)
            hdf5_file.check_text_lengths(file)
            tree, expected = read_tree(file), file.attrs.get(_CHECKSUM)
        if expected is not None and expected != _checksum(tree):
            raise ValueError("its contents do not match their checksum")
    return version, tree


def _checksum(node: Any, running: int = 0) -> int:
    """Of a tree as `read_tree` returns it."""
    if isinstance(node, dict | list):
        for key, member in sorted(node.items()) if isinstance(node, dict) else enumerate(node):
            running = _checksum(member, _checksum(key, running))
        return running
    if isinstance(node, np.ndarray) and node.dtype.kind not in "SU":
        return zlib.crc32(node.astype(node.dtype.newbyteorder("<")).tobytes(), _checksum(node.shape, running))
    return zlib.crc32(ascii(node.tolist() if isinstance(node, np.ndarray) else node).encode(), running)


def _write_node(group: h5py.Group, name: str, value: Any) -> None:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        write_tree(group.create_group(name, track_order=True), value)
    elif isinstance(value, list | tuple):
        members = group.create_group(name)
        members.attrs[_TYPE] = "list"
        for index, member in enumerate(value):
            _write_node(members, str(index), member)
    elif value is None:
        group[name] = h5py.Empty("f8")
    elif isinstance(value, str):
        _write_text(group, name, value)
    elif isinstance(value, int) and not -(2**63) <= value < 2**63:  # seeds and generator states
        group.create_dataset(name, data=str(value)).attrs[_TYPE] = "int"
    elif isinstance(value, int | float | complex):
        group[name] = value
    elif isinstance(value, np.ndarray) and value.dtype.kind == "U":
        group.create_dataset(name, data=np.char.encode(value, "utf-8")).attrs[_TYPE] = "text array"
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufcS":
        dataset = group.create_dataset(name, data=value, fletcher32=value.nbytes >= _CHECKSUM_FROM_BYTES)
        if value.ndim == 0:
            dataset.attrs[_TYPE] = "array"
    else:
        raise TypeError(f"cannot store {name!r} of {group.name}: a {type(value).__name__} is not plain data")


def _write_text(group: h5py.Group, name: str, text: str) -> None:
    encoded = text.encode("utf-8", "surrogatepass")  # file names can hold lone surrogates
    if b"\0" in encoded:  # it would end an HDF5 string
        group.create_dataset(name, data=np.frombuffer(encoded, np.uint8)).attrs[_TYPE] = "text"
    else:
        group.create_dataset(name, data=encoded, dtype=h5py.string_dtype())


def _read_node(node: h5py.Group | h5py.Dataset) -> Any:
    marked = node.attrs.get(_TYPE)
    if isinstance(node, h5py.Group):
        return [_read_node(node[str(i)]) for i in range(len(node))] if marked == "list" else read_tree(node)
    if node.shape is None:
        return None
    value = node[()]
    if marked == "int":
        return int(value)
    if marked == "array":
        return np.asarray(value)
    if marked == "text array":
        return np.char.decode(value, "utf-8")
    if marked == "text" or isinstance(value, bytes):
        return bytes(value).decode("utf-8", "surrogatepass")
    return value.item() if node.shape == () else value
