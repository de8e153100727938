"""The calculator's settings as options, shared by the subcommands."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable
from typing import Any

from qmcforce.cli.config import read_config
from qmcforce.errors import InputError
from qmcforce.settings import DECLARATIONS, Settings
from qmcforce.settings.describing import option_help
from qmcforce.structure.text import number

_LIST_SETTINGS = [name for name, own in DECLARATIONS.items() if own.kind.spelling in ("numbers", "twist")]
_TARGETS = {"target_force_error", "target_energy_error"}
# An option on the left overrides the file's settings on the right too, which would otherwise defeat it.
_DISPLACES = {"twist": "twists", "twists": "twist", **dict.fromkeys(_TARGETS, "samples")}
_STARTS_AS_NUMBER = re.compile(r"[+-]?\.?\d[\d.,/eEdD+-]*")


def _option(name: str) -> str:
    return "--" + name.replace("_", "-")


def _as_given(value: Any, option: str) -> Any:
    return value


def _number(word: str, option: str) -> int | float:
    if re.fullmatch(r"[+-]?\d{1,100}", word):
        return int(word)  # a seed can have more digits than a float
    if fraction := re.fullmatch(r"([+-]?\d{1,9})/([1-9]\d{0,8})", word):
        return int(fraction[1]) / int(fraction[2])
    return number(word, option)


def _numbers(words: list[str], option: str) -> list[int | float]:
    return [_number(word, option) for word in " ".join(words).split()]


def _twist(words: list[str], option: str) -> list[int | float] | str:
    return words[0] if len(words) == 1 and words[0].isalpha() else _numbers(words, option)


def _name_or_table(word: str, option: str) -> str | dict[str, str]:
    if "=" not in word:
        return word
    # Names can hold commas themselves, as 6-31g(d,p) does.
    entries = [entry.partition("=") for entry in re.split(r"[,\s]+(?=\w+=)", word)]
    table = {symbol: name for symbol, _, name in entries}
    if len(table) < len(entries):
        raise InputError(f"{option} names an element twice in {word!r}")
    return table


# By the spelling of a setting's kind.
_READERS: dict[str, Callable[[Any, str], Any]] = {
    "switch": _as_given,
    "word": _as_given,
    "number": _number,
    "numbers": _numbers,
    "table": _name_or_table,
    "twist": _twist,
}


class _ReadConfig(argparse.Action):
    """Reads the file once, while parsing, because it may be a pipe."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, path: Any, option: Any = None) -> None:
        if namespace.config is not None:
            raise InputError("--config can be given only once")
        namespace.config, namespace.configured = path, read_config(path)


def add_calculator_options(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(configured={})
    group = parser.add_argument_group("calculator options")
    group.add_argument(
        "--config",
        action=_ReadConfig,
        metavar="FILE.toml",
        help="settings under the same names; options win over it",
    )
    for name, declared in DECLARATIONS.items():
        explanation = option_help(declared)
        if declared.kind.spelling == "switch":
            group.add_argument(_option(name), action=argparse.BooleanOptionalAction, help=explanation)
            continue
        count: Any = "+" if name in _LIST_SETTINGS else None
        placeholder = "|".join(declared.kind.choices) or declared.placeholder
        if declared.kind.spelling == "table":
            placeholder += f"|O={placeholder},..."
        spellings = dict.fromkeys([_option(name), _option(name).lower()])
        group.add_argument(*spellings, nargs=count, metavar=placeholder, help=explanation)
    group.add_argument("--log", metavar="FILE", help="append progress to it (default: standard error)")


def log_path(arguments: argparse.Namespace) -> str | None:
    """The file that takes standard error's place for progress. `main` does the redirecting."""
    if not hasattr(arguments, "configured"):
        return None
    values = arguments.configured | {name: value for name, value in vars(arguments).items() if value}
    path = values.pop("log", None)
    if path is None:
        return None
    for name in ("structure", "hamiltonian", "output", "config", "wavefunction"):
        if name in values and os.path.realpath(values[name]) == os.path.realpath(path):
            raise InputError(f"the log {path} is also the {name} file; choose another name")
    return path


def calculator_arguments(arguments: argparse.Namespace, **defaults: Any) -> dict[str, Any]:
    """The keywords for `QMC` that the options and the config file give, validated and JSON-able."""
    chosen = defaults | {name: value for name, value in arguments.configured.items() if name != "log"}
    given = {
        name: _READERS[declared.kind.spelling](value, _option(name))
        for name, declared in DECLARATIONS.items()
        if (value := getattr(arguments, name)) is not None
    }
    for name in given.keys() & _DISPLACES.keys():
        chosen.pop(_DISPLACES[name], None)
    chosen.update(given)
    return {name: value for name, value in Settings.create(**chosen).as_dict().items() if name in chosen}


def join_list_values(words: list[str]) -> list[str]:
    """Bind its values to each list option, as in "--twist=0 0 -1/4".

    Otherwise argparse would take -1/4 for an option, and a STRUCTURE that follows for a value.
    """
    list_options = set(map(_option, _LIST_SETTINGS))
    joined: list[str] = []
    for word in words:
        option, bound, _ = joined[-1].partition("=") if joined else ("", "", "")
        if option in list_options and _STARTS_AS_NUMBER.fullmatch(word):
            joined[-1] += (" " if bound else "=") + word
        elif option in list_options and not bound and not word.startswith("-"):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return joined
