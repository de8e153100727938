"""The file in which `solve` keeps its progress and its results."""

from __future__ import annotations

from qmcforce.runtime.files import PathLike
from qmcforce.store.tree import Tree, load_tree, save_tree

KIND, VERSION = "qmcforce-solution", 1


def write(path: PathLike, contents: Tree) -> None:
    """The caller holds the file's lock."""
    save_tree(path, KIND, VERSION, contents, sole_writer=True)


def read(path: PathLike) -> Tree:
    return load_tree(path, KIND, VERSION)[1]
