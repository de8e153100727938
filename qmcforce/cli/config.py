"""The TOML file of `--config`."""

from __future__ import annotations

from typing import Any

from qmcforce.errors import InputError
from qmcforce.settings import DECLARATIONS, normalized
from qmcforce.structure.text import UNDECODED, decode, read_bytes
from qmcforce.structure.toml import read_toml

MAX_CONFIG_MIB = 1
_TABLES = [name for name, declared in DECLARATIONS.items() if declared.kind.spelling == "table"]


def read_config(path: str) -> dict[str, Any]:
    """The file's settings, each checked, and its `log`. Keys may be in snake or kebab case."""
    text = decode(read_bytes(path, MAX_CONFIG_MIB))
    if text is None:
        raise InputError(f"{path} is not a text file")
    table = read_toml(text, path)
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.lower().replace("-", "_")
        name = next((own for own in DECLARATIONS if own.lower() == name), name)
        if name in values:
            raise InputError(f"{path} sets {name} twice")
        if isinstance(value, dict) and name not in _TABLES:
            raise InputError(
                f"{path}: only {' and '.join(_TABLES)} can be tables; "
                f"settings go at the top, not under [{key}]"
            )
        if UNDECODED in f"{key}{value}":
            raise InputError(
                f"{path}: the entry {key} has letters in an unknown encoding; save the file as UTF-8"
            )
        values[name] = value
    log = {"log": values.pop("log")} if "log" in values else {}
    if not isinstance(log.get("log", ""), str):
        raise InputError(f"{path}: log must be the path of a file")
    try:
        return normalized(values) | log
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
