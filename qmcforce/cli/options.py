"""The calculator's settings as options, shared by the subcommands."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable
from typing import Any

from qmcforce.cli.config import read_config
from qmcforce.errors import InputError
from qmcforce.settings import CHOICES, Settings
from qmcforce.structure.text import number

_LIST_SETTINGS = ("twist", "twists", "lattice_spacing_bohr", "dmc_timestep_au")
_TARGETS = {"target_force_error", "target_energy_error"}
# An option on the left overrides the file's settings on the right too, which would otherwise defeat it.
_DISPLACES = {"twist": "twists", "twists": "twist", **dict.fromkeys(_TARGETS, "samples")}
_STARTS_AS_NUMBER = re.compile(r"[+-]?\.?\d[\d.,/eEdD+-]*")


def _option(name: str) -> str:
    return "--" + name.replace("_", "-")


def _text(word: str, option: str) -> str:
    return word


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


def _choices(name: str) -> str:
    return "|".join(CHOICES[name])


# For each setting: how its text is read (None for a switch), its placeholder, and its help.
_OPTIONS: dict[str, tuple[Callable[[Any, str], Any] | None, str, str]] = {
    "method": (_text, _choices("method"), "the QMC method (default: vmc)"),
    "basis": (_name_or_table, "NAME", "a PySCF basis, slater-dz, or O=NAME,H=NAME (default: auto)"),
    "ecp": (_name_or_table, "NAME", "pseudopotentials: a PySCF name, none, or O=NAME,... (default: auto)"),
    "charge": (_number, "Q", "total charge (default: 0)"),
    "spin": (_number, "N", "up less down electrons (default: the atoms' moments, or the lowest)"),
    "mean_field": (_text, "NAME", "first orbitals: hf, lda or a PySCF functional (default: lda)"),
    "ansatz": (_text, _choices("ansatz"), "the antisymmetric part (default: sd)"),
    "molecular_orbitals": (_number, "N", "agpn and pfn: how many (default: twice the up electrons)"),
    "pairing_cutoff": (_number, "ANG", "agp and pfaffian: atoms further apart do not pair"),
    "embedded_orbitals": (_number, "N", "agp and pfaffian: pair only N orbitals on each atom"),
    "jastrow": (None, "", "use a Jastrow factor (default: yes)"),
    "jastrow_per_atom": (None, "", "give each atom its own three- and four-body terms"),
    "optimize": (_text, _choices("optimize"), "which parameters to optimise (default: all)"),
    "optimize_basis": (None, "", "optimise exponents and contraction coefficients too"),
    "optimizer": (
        _text,
        _choices("optimizer"),
        "stochastic reconfiguration or the linear method (default: sr)",
    ),
    "orbital_response": (None, "", "add the response of frozen orbitals to the forces (default: yes)"),
    "wavefunction": (_text, "FILE", "a saved wavefunction or a TREXIO file to start from"),
    "target_force_error": (
        _number,
        "EV_PER_ANG",
        "sample until the RMS force error is below it (default: 0.1)",
    ),
    "target_energy_error": (_number, "EV", "sample until the energy error is below it"),
    "samples": (_number, "N", "a fixed number of samples, instead of the targets"),
    "max_seconds": (_number, "S", "stop sampling then, and report the error reached"),
    "sweeps_per_sample": (_number, "N", "sweeps between measurements (default: automatic)"),
    "compute_forces": (None, "", "compute forces and stress (default: yes)"),
    "twist": (_twist, "K", "three fractions of the reciprocal vectors, baldereschi or special"),
    "twists": (_numbers, "N", "the three sizes of a grid of twists to average over"),
    "lattice_spacing_bohr": (_numbers, "A", "lrdmc's lattice spacing; several are extrapolated to zero"),
    "dmc_timestep_au": (_numbers, "TAU", "dmc's time step; several are extrapolated to zero"),
    "population": (_number, "N", "lrdmc and dmc: walkers for each thread and twist (default: automatic)"),
    "force_estimator": (_text, _choices("force_estimator"), "lrdmc and dmc (default: reynolds)"),
    "determinant_locality": (None, "", "lrdmc and dmc: localise pseudopotentials without the Jastrow factor"),
    "seed": (_number, "N", "random seed (default: drawn, and recorded)"),
    "threads": (_number, "N", "cores to use (default: all available)"),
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
    for name, (read, placeholder, explanation) in _OPTIONS.items():
        if read is None:
            group.add_argument(_option(name), action=argparse.BooleanOptionalAction, help=explanation)
        else:
            count: Any = "+" if name in _LIST_SETTINGS else None
            group.add_argument(_option(name), nargs=count, metavar=placeholder, help=explanation)
    group.add_argument("--log", metavar="FILE", help="append progress to it (default: standard error)")


def log_path(arguments: argparse.Namespace) -> str | None:
    """The file that takes standard error's place for progress. `main` does the redirecting."""
    if not hasattr(arguments, "configured"):
        return None
    values = arguments.configured | {name: value for name, value in vars(arguments).items() if value}
    path = values.pop("log", None)
    if path is None:
        return None
    for name in ("structure", "output", "config", "wavefunction"):
        if name in values and os.path.realpath(values[name]) == os.path.realpath(path):
            raise InputError(f"the log {path} is also the {name} file; choose another name")
    return path


def calculator_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `QMC` that the options and the config file give, validated and JSON-able."""
    chosen = {name: value for name, value in arguments.configured.items() if name != "log"}
    given = {
        name: value if read is None else read(value, _option(name))
        for name, (read, _, _) in _OPTIONS.items()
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
