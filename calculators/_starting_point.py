"""The wavefunction that `QMC(wavefunction=...)` names: reading it, and the settings that come with it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ase import Atoms

from qmcforce import engine
from qmcforce.errors import InputError
from qmcforce.exchange.espresso import is_espresso
from qmcforce.exchange.pyscf_objects import is_pyscf
from qmcforce.exchange.sources import STRUCTURE_ADVICE, source_name
from qmcforce.exchange.trexio_file import is_trexio
from qmcforce.runtime.parallel import Team
from qmcforce.settings import ANSATZ_SETTINGS, METHOD_FAMILIES, affecting, normalized
from qmcforce.store import wavefunction_file
from qmcforce.store.tree import Tree

_TWIST_SETTINGS = {"twist", "twists"}


def with_wavefunction(
    given: Mapping[str, Any], method: str, team: Team
) -> tuple[dict[str, Any], Tree | None]:
    """The settings, completed from the wavefunction that they name or hold, and its contents.

    `method` applies unless they give another.
    """
    if is_pyscf(source := given.get("wavefunction")):
        given = {**given, "wavefunction": None}  # settings are plain data
    elif (source := normalized(given).get("wavefunction")) is None:
        return dict(given), None
    family = METHOD_FAMILIES[normalized(given).get("method", method)]
    contents = team.on_root(lambda: read_wavefunction(source, family))
    contents["source"] = source_name(source)
    return {**given, **_inherited_settings(contents["settings"], normalized(given))}, contents


def with_restart(given: Mapping[str, Any], path: Any, team: Team) -> tuple[dict[str, Any], Tree]:
    """As `with_wavefunction` for a saved file, which here also supplies the method and its sampling."""
    if given.get("wavefunction") is not None:
        raise InputError("give either restart or wavefunction, not both")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"restart must be the path of a file from save, not {path!r}")
    contents = team.on_root(lambda: wavefunction_file.read(path))
    contents["source"] = source_name(os.fspath(path))
    stored, chosen = contents["settings"], normalized(given)
    # The seed would repeat the random numbers of the run that made the file.
    inherited = {name: stored[name] for name in (affecting("result", "noise") - {"seed"}) & set(stored)}
    inherited |= _inherited_settings(stored, chosen)
    return {**inherited, **given, "wavefunction": path}, contents


def read_wavefunction(source: Any, family: str) -> Tree:
    """A saved file's contents. Another program's gives only the settings and the wavefunction."""
    if is_pyscf(source) or is_trexio(source) or is_espresso(source):
        exchange = engine.exchange_of(family)
        state = exchange.read(source)
        tree = engine.FamilyState(family, state).to_tree(Team())
        return {"settings": exchange.implied_settings(state), "wavefunction": tree}
    if os.path.isdir(source):
        raise InputError(
            f"{source} is not a TREXIO file: it is a folder with none of TREXIO's groups, and no output of "
            "pw.x"
        )
    try:
        return wavefunction_file.read(source)
    except InputError as error:
        kind = wavefunction_file.KIND
        raise InputError(str(error).replace(f"not a {kind} file", f"not a TREXIO or {kind} file")) from None


def _inherited_settings(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The stored settings that describe the wavefunction itself, less those that the user gives anew."""
    chosen = set(given)
    if chosen & _TWIST_SETTINGS:
        chosen |= _TWIST_SETTINGS
    if "ansatz" in chosen and given["ansatz"] != stored["ansatz"]:
        chosen |= {*ANSATZ_SETTINGS, "backflow"}
    return {name: stored[name] for name in (affecting("wavefunction") - chosen) & set(stored)}


def check_atoms(identity: Mapping[str, Any], atoms: Atoms, source: str) -> None:
    def described(symbols: list[str], periodic: bool) -> str:
        return Atoms(symbols).get_chemical_formula("reduce") + (" in a cell" if periodic else "")

    own = list(identity["symbols"]), identity["periodic"]
    given = atoms.get_chemical_symbols(), bool(atoms.pbc.any())
    if own != given:
        raise InputError(
            f"The atoms in {source} do not match the structure: they are {described(*own)}, "
            f"not {described(*given)}. {STRUCTURE_ADVICE}"
        )


def check_identity(stored: Mapping[str, Any], wanted: Mapping[str, Any], source: str) -> None:
    # A wavefunction from before the magnetic start has no entry for the moments.
    stored, wanted = ({"moments": []} | dict(own) for own in (stored, wanted))
    for name in {**wanted, **stored}:
        if stored.get(name) != wanted.get(name):
            raise InputError(
                f"{source} is the wavefunction of another system: it has {name} {stored.get(name)}, "
                f"not {wanted.get(name)}"
            )
