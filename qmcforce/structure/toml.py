"""TOML as people type it."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from qmcforce.errors import InputError

# Strings and comments are matched first, so that only bare values are respelt.
_RESPELT = re.compile(
    r"""(?P<kept>"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*)
    | (?<![\w.])(?P<mantissa>\d+\.?\d*|\.\d+)(?:[de](?P<exponent>[+-]?\d+))?(?![\w.:-])
    | \b(?P<flag>true|false)\b""",
    re.VERBOSE | re.IGNORECASE,
)


def read_toml(text: str, path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_RESPELT.sub(_respell, text))
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None


def _respell(match: re.Match[str]) -> str:
    """Fortran's 1.D-2 and .5, and Python's True, as TOML spells them."""
    if match["flag"]:
        return match["flag"].lower()
    if match["kept"] or match[0].isdecimal():
        return match[0]
    whole, _, decimals = match["mantissa"].partition(".")
    return f"{whole or 0}.{decimals or 0}e{match['exponent'] or 0}"


def _hint(text: str, complaint: str) -> str:
    """The offending line, and its likely cause."""
    position = re.search(r"at line (\d+)", complaint)
    line = (text.split("\n")[int(position[1]) - 1] if position else text.rstrip().rpartition("\n")[2]).strip()
    for pattern, advice in (
        (r"=\s*[+-]?\d+,\d", "write a decimal point, not a decimal comma, and put lists in brackets"),
        (r"[“”„‘’]", "use straight quotes"),
        (r'"[^"]*\\', "put a path with backslashes in single quotes"),
        (r"=\s*(?!true|false|True|False)[A-Za-z]", "put names in quotes"),
    ):
        if re.search(pattern, line):
            return f" in {line[:80]!r}; {advice}"
    return f" in {line[:80]!r}"
