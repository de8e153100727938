"""Trees of plain data in HDF5.

A tree is a nested dict with str keys. Its values are NumPy arrays, numbers, bools, strings, None,
trees, or lists of any of these. Dicts and lists become groups and the rest datasets, so any HDF5
tool can read the file. Tuples come back as lists, and NumPy scalars as Python's own.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

import h5py
import numpy as np

from qmcforce import __version__
from qmcforce.errors import InputError
from qmcforce.runtime.files import replacing, writable_target

Tree = dict[str, Any]

# The attribute on a node whose Python type its HDF5 type does not imply.
_TYPE = "python_type"
# A checksum needs a chunked layout, whose index would dwarf a smaller array.
_CHECKSUM_FROM_BYTES = 4096
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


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


def save_tree(path: str | os.PathLike[str], kind: str, version: int, tree: Mapping[str, Any]) -> None:
    """Write `tree` as a file. A kill at any moment leaves either the old file or the new one."""
    with replacing(writable_target(path)) as draft, h5py.File(draft, "w-", track_order=True) as file:
        file.attrs.update(kind=kind, format_version=version, qmcforce_version=__version__)
        write_tree(file, tree)


def load_tree(path: str | os.PathLike[str], kind: str, newest_version: int) -> tuple[int, Tree]:
    """The format version and the tree of a file that `save_tree` wrote with this `kind`."""
    try:
        with open(path, "rb") as raw:
            signature = raw.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if signature != _HDF5_SIGNATURE:
        raise InputError(f"{path} is not a {kind} file: it is {'not HDF5' if signature else 'empty'}")
    try:
        with h5py.File(path, "r") as file:
            return _checked_version(file, kind, newest_version), read_tree(file)
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None


def _checked_version(file: h5py.File, kind: str, newest_version: int) -> int:
    found = file.attrs.get("kind")
    if not isinstance(found, str) or "format_version" not in file.attrs:
        raise InputError(f"{file.filename} is not a {kind} file: qmcforce did not write it")
    if found != kind:
        raise InputError(f"{file.filename} is a {found} file, not a {kind} file")
    version = int(file.attrs["format_version"])
    if version > newest_version:
        raise InputError(
            f"{file.filename} has format version {version} (qmcforce {file.attrs.get('qmcforce_version')}), "
            f"but qmcforce {__version__} reads up to version {newest_version}: upgrade qmcforce"
        )
    return version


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
