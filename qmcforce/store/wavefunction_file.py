"""The file that `QMC.save` writes, and all that `QMC(wavefunction=...)` reads."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from qmcforce.errors import InputError, RunError
from qmcforce.exchange.pyscf_objects import is_pyscf
from qmcforce.exchange.trexio_file import is_trexio
from qmcforce.realspace.state.importing import implied_settings, import_wavefunction
from qmcforce.runtime.parallel import Team
from qmcforce.settings import ANSATZ_SETTINGS, normalized
from qmcforce.store.tree import load_tree, save_tree

T = TypeVar("T")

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


def on_root(team: Team, action: Callable[[], T]) -> T:
    """The root acts. Every rank returns its result, or raises its error."""
    outcome: Any = None
    if team.is_root:
        try:
            outcome = action()
        except (InputError, RunError, OSError) as error:
            outcome = error
    if isinstance(outcome := team.broadcast(outcome), Exception):
        raise outcome
    return outcome


def write(path: str | os.PathLike[str], contents: dict[str, Any], team: Team) -> None:
    on_root(team, lambda: save_tree(path, KIND, VERSION, contents))


def read(source: Any) -> dict[str, Any]:
    """A saved file's contents. A TREXIO file or a PySCF object gives the settings and the wavefunction."""
    if is_pyscf(source) or is_trexio(source):
        snapshot = import_wavefunction(source)
        return {"settings": implied_settings(snapshot), "wavefunction": snapshot.to_tree(Team())}
    if os.path.isdir(source):
        raise InputError(f"{source} is not a TREXIO file: it is a folder with none of TREXIO's groups")
    try:
        return load_tree(source, KIND, VERSION)[1]
    except InputError as error:
        raise InputError(str(error).replace(f"not a {KIND} file", f"not a TREXIO or {KIND} file")) from None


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
    name = next(name for name in wanted if stored.get(name) != wanted[name])
    return f"{path} is the wavefunction of another system: it has {name} {stored[name]}, not {wanted[name]}"
