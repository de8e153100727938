"""The file that `QMC.save` writes and `QMC(wavefunction=...)` reads."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from qmcforce.errors import InputError, RunError
from qmcforce.parallel import Team
from qmcforce.settings import ANSATZ_SETTINGS, normalized
from qmcforce.store.tree import load_tree, save_tree

KIND, VERSION = "qmcforce-wavefunction", 1
_TWIST_SETTINGS = {"twist", "twists"}
_DEFINING_SETTINGS = {
    "basis",
    "ecp",
    "charge",
    "spin",
    "mean_field",
    "jastrow",
    "jastrow_per_atom",
    *_TWIST_SETTINGS,
    *ANSATZ_SETTINGS,
}


def write(path: str | os.PathLike[str], contents: dict[str, Any], team: Team) -> None:
    """The root writes. Every rank returns once the file is there, or raises the root's error."""
    failure = None
    if team.is_root:
        try:
            save_tree(path, KIND, VERSION, contents)
        except (InputError, RunError, OSError) as error:
            failure = error
    if (failure := team.broadcast(failure)) is not None:
        raise failure


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    return load_tree(path, KIND, VERSION)[1]


def inherited_settings(contents: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The stored settings that describe the wavefunction itself, less those that the user gives anew."""
    chosen = set(normalized(given))
    if chosen & _TWIST_SETTINGS:
        chosen |= _TWIST_SETTINGS
    if "ansatz" in chosen and normalized(given)["ansatz"] != contents["settings"]["ansatz"]:
        chosen |= set(ANSATZ_SETTINGS)
    return {
        name: contents["settings"][name] for name in (_DEFINING_SETTINGS - chosen) & set(contents["settings"])
    }


def mismatch(path: str, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """The message for a wavefunction that belongs to another system."""
    name = next(name for name in wanted if stored[name] != wanted[name])
    return f"{path} is the wavefunction of another system: it has {name} {stored[name]}, not {wanted[name]}"
