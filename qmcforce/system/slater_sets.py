"""The names of Slater-type basis sets: "slater-dz", or a list of shells such as "slater 1s:1.24 2p:1.7"."""

from __future__ import annotations

import re

from ase.data import atomic_numbers

from qmcforce.errors import InputError
from qmcforce.wavefunctions.slater_type import SlaterFunction

_PREFIX, _DOUBLE_ZETA = "slater", "slater-dz"
_LETTERS = "spdfg"
_SHELL = re.compile(rf"([1-7])([{_LETTERS}]):(\d+\.?\d*|\.\d+)")
_LEAST_EXPONENT, _MOST_EXPONENT = 0.2, 200.0
_SHELL_CAPACITIES = (2, 8, 8)
_CORE_SPLIT, _VALENCE_SPLIT = (0.9, 1.3), (0.8, 1.4)


def is_slater(name: str) -> bool:
    return name.lower().startswith(_PREFIX)


def spelled_out(name: str, element: str, ecp: str | None) -> str:
    """The name as a list of shells, in one spelling."""
    functions = _double_zeta(element, ecp) if name.lower() == _DOUBLE_ZETA else slater_functions(name)
    return " ".join([_PREFIX, *(f"{n}{_LETTERS[l]}:{exponent}" for n, l, exponent in functions)])


def slater_functions(name: str) -> list[SlaterFunction]:
    """The shells in a list, in PySCF's order of rising l."""
    prefix, *words = name.lower().split()
    matches = [match for word in words if (match := _SHELL.fullmatch(word))]
    if prefix != _PREFIX or not words or len(matches) < len(words):
        raise InputError(
            f"Cannot read the Slater-type basis '{name}': give '{_DOUBLE_ZETA}', or shells from 1s to 7g "
            "with their exponents, as in 'slater 1s:1.24 2p:1.7'"
        )
    functions = [SlaterFunction(int(m[1]), _LETTERS.index(m[2]), float(m[3])) for m in matches]
    for word, function in zip(words, functions, strict=True):
        if function.l >= function.n:
            raise InputError(f"The basis '{name}' has the shell {word}, but l must be less than n")
        if not _LEAST_EXPONENT <= function.exponent <= _MOST_EXPONENT:
            raise InputError(
                f"The basis '{name}' has the shell {word}, but exponents must be between "
                f"{_LEAST_EXPONENT:g} and {_MOST_EXPONENT:g} per bohr"
            )
        if functions.count(function) > 1:
            raise InputError(f"The basis '{name}' has the shell {word} twice")
    return sorted(functions, key=lambda function: function.l)


def _double_zeta(element: str, ecp: str | None) -> list[SlaterFunction]:
    """Two exponents around that of Slater's screening rules for each shell, and one polarising shell."""
    charge = atomic_numbers[element]
    if charge > sum(_SHELL_CAPACITIES):
        raise InputError(
            f"The basis '{_DOUBLE_ZETA}' covers H to Ar. For {element} list the shells, "
            "as in 'slater 4s:1.1 4p:1.1', or name a Gaussian basis"
        )
    if ecp:
        raise InputError(
            f"The basis '{_DOUBLE_ZETA}' is for all-electron atoms, and {element} has the pseudopotential "
            f"'{ecp}': set ecp=None"
        )
    shells, inner = [], [0]
    while sum(inner) < charge:
        n = len(inner)
        count = min(_SHELL_CAPACITIES[n - 1], charge - sum(inner))
        screening = (0.3 if n == 1 else 0.35) * (count - 1) + 0.85 * inner[-1] + sum(inner[:-1])
        exponent = (charge - screening) / n
        inner.append(count)
        split = _VALENCE_SPLIT if sum(inner) == charge else _CORE_SPLIT
        shells += [(n, l, factor * exponent) for l in range(min(n, 2)) for factor in split]
    shells.append((2, 1, 1.7 * exponent**0.5) if n == 1 else (3, 2, max(exponent, 1.0)))
    return sorted((SlaterFunction(n, l, round(zeta, 3)) for n, l, zeta in shells), key=lambda f: f.l)
