"""The kinds of value that settings take: how each is checked, and put in its canonical form."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from qmcforce.errors import InputError

MAX_TWISTS = 4096
_NAMED_TWISTS = ("baldereschi", "special")


class Kind(NamedTuple):
    check: Callable[[str, Any], Any]  # from the setting's name and a given value to the canonical value
    spelling: str  # on the command line: "switch", "word", "number", "numbers", "table" or "twist"
    choices: Collection[str] = ()


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a word that is not among the known ones."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {_listed(known)}"


def _listed(words: Iterable[str]) -> str:
    return ", ".join(map(repr, words))


def _refusal(name: str, expected: str, value: Any) -> InputError:
    return InputError(f"{name} must be {expected}, not {reprlib.repr(value)}")


def _plain(value: Any) -> Any:
    """NumPy's scalars and arrays as Python's numbers and lists."""
    return value.tolist() if hasattr(value, "tolist") else value


def _is_finite_number(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    try:
        return math.isfinite(value)
    except OverflowError:
        return False


def _flag(name: str, value: Any) -> bool:
    value = _plain(value)
    if not isinstance(value, bool):
        raise _refusal(name, "true or false", value)
    return value


def _integer(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> int:
    value = _plain(value)
    # Whole floats pass, because people write samples=1e6.
    if not _is_finite_number(value) or value != int(value):
        raise _refusal(name, "a whole number", value)
    if value < least:
        raise _refusal(name, f"at least {least}", value)
    if value > most:
        raise _refusal(name, f"at most {most:g}", value)
    return int(value)


def _positive(name: str, value: Any) -> float:
    value = _plain(value)
    if not _is_finite_number(value) or value <= 0:
        raise _refusal(name, "a finite positive number", value)
    return float(value)


def _number(name: str, value: Any) -> float:
    if not _is_finite_number(value := _plain(value)):
        raise _refusal(name, "a finite number", value)
    return float(value)


def _populations(name: str, value: Any) -> tuple[int, ...]:
    value = _plain(value)
    counts = [
        _integer(name, own, 100, 10**10) for own in (value if isinstance(value, list | tuple) else [value])
    ]
    if not counts or len(set(counts)) < len(counts):
        raise _refusal(name, "a whole number or a list of distinct ones", value)
    return tuple(counts)


def _word(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise _refusal(name, "a name", value)
    return str(value).strip()


def _lowercase_word(name: str, value: Any) -> str:
    return _word(name, value).lower()


def _choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str):
        raise _refusal(name, f"one of {_listed(choices)}", value)
    word = value.strip().lower()
    if word not in choices:
        raise InputError(f"unknown {name} {value!r}; {suggestion(word, choices)}")
    return word


def _path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise _refusal(name, "the path of a file", value)
    return os.fsdecode(value)


def _by_element(name: str, table: Mapping[Any, Any]) -> dict[str, Any]:
    from ase.data import chemical_symbols

    entries = {}
    for key, value in table.items():
        symbol = str(key).strip().capitalize()
        if symbol not in chemical_symbols[1:]:
            raise InputError(f"{name} has an entry for {key!r}, which is not the symbol of an element")
        if symbol in entries:
            raise InputError(f"{name} has two entries for {symbol}")
        entries[symbol] = value
    return entries


def _library_name(name: str, value: Any) -> str:
    word = _word(name, value)
    return "auto" if word.lower() == "auto" else word


def _basis(name: str, value: Any) -> str | dict[str, str]:
    if isinstance(value, str):
        return _library_name(name, value)
    if not isinstance(value, Mapping) or not value:
        raise _refusal(name, "a name or a dict of names by element", value)
    return {key: _library_name(f"{name} of {key}", entry) for key, entry in _by_element(name, value).items()}


def _is_none(value: Any) -> bool:
    # TOML and the command line can only spell it as a word.
    return value is None or (isinstance(value, str) and value.strip().lower() == "none")


def _ecp(name: str, value: Any) -> str | dict[str, str] | None:
    if isinstance(value, Mapping):
        value = {key: entry for key, entry in _by_element(name, value).items() if not _is_none(entry)} or None
    return None if _is_none(value) else _basis(name, value)


def _triple(name: str, value: Any, expected: str) -> list[Any]:
    value = _plain(value)
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise _refusal(name, expected, value)
    return [_plain(member) for member in value]


def _twist(name: str, value: Any, names: tuple[str, ...] = _NAMED_TWISTS) -> tuple[float, ...] | str:
    if isinstance(value, str):
        return _choice(name, value, names)
    expected = f"three fractions of the reciprocal vectors or one of {_listed(names)}"
    fractions = _triple(name, value, expected)
    if not all(map(_is_finite_number, fractions)):
        raise _refusal(name, expected, value)
    return tuple(map(float, fractions))


def _twist_grid(name: str, value: Any) -> tuple[int, ...]:
    sizes = _triple(name, value, "a grid of three positive whole numbers")
    grid = tuple(_integer(f"each size in {name}", size, least=1) for size in sizes)
    if math.prod(grid) > MAX_TWISTS:
        raise _refusal(name, f"a grid of at most {MAX_TWISTS} points", value)
    return grid


def _step_sizes(name: str, value: Any) -> tuple[float, ...]:
    value = _plain(value)
    steps = tuple(_positive(name, step) for step in (value if isinstance(value, list | tuple) else [value]))
    if not steps or len(set(steps)) < len(steps):
        raise _refusal(name, "a positive number or a list of distinct ones", value)
    return steps


def _active_space(name: str, value: Any) -> tuple[int, ...]:
    value = _plain(value)
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise _refusal(name, "two whole numbers, the electrons and the orbitals", value)
    return tuple(_integer(f"each number in {name}", count, least=1) for count in value)


def _promotion(name: str, value: Any) -> tuple[int, ...]:
    value = _plain(value)
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise _refusal(name, "two whole numbers, which count bands away from the gap, such as (0, 0)", value)
    return tuple(_integer(f"each number in {name}", count, least=0) for count in value)


def _small(name: str, value: Any) -> float:
    if not 1e-12 <= (number := _positive(name, value)) <= 1e-2:
        raise _refusal(name, "between 1e-12 and 0.01", value)
    return number


def choice(choices: Collection[str]) -> Kind:
    return Kind(partial(_choice, choices=choices), "word", choices)


def integer(least: float = -math.inf, most: float = math.inf) -> Kind:
    return Kind(partial(_integer, least=least, most=most), "number")


FLAG = Kind(_flag, "switch")
POSITIVE = Kind(_positive, "number")
NUMBER = Kind(_number, "number")
POPULATIONS = Kind(_populations, "numbers")
SMALL = Kind(_small, "number")
NAME = Kind(_lowercase_word, "word")
PATH = Kind(_path, "word")
BASIS = Kind(_basis, "table")
PSEUDOPOTENTIALS = Kind(_ecp, "table")
TWIST = Kind(_twist, "twist")
TWIST_DOWN = Kind(partial(_twist, names=("opposite",)), "twist")
TWIST_GRID = Kind(_twist_grid, "numbers")
ACTIVE_SPACE = Kind(_active_space, "numbers")
PROMOTION = Kind(_promotion, "numbers")
STEP_SIZES = Kind(_step_sizes, "numbers")
