"""Reading FCIDUMP files: a namelist, and then lines of a value and four indices (Knowles and Handy, 1989)."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from qmcforce.errors import InputError
from qmcforce.runtime.resources import require_memory
from qmcforce.structure.text import number

_START, _END = re.compile(r"\s*[&$]FCI\b", re.IGNORECASE), re.compile(r"/|[&$](END)?", re.IGNORECASE)
_KEY = re.compile(r"([A-Za-z]\w*)\s*=")
# Fortran drops the letter of an exponent with three digits.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")
# In hartree. Two lines for one integral may differ by their rounding.
_SAME_VALUE = 1e-6


class Fcidump(NamedTuple):
    constant: float
    one_body: np.ndarray  # (1 or 2, N, N). An unrestricted file has other orbitals for each spin.
    two_body: np.ndarray  # (1 or 3, pairs, pairs) over packed pairs: up with up, down with down, up with down
    electrons: tuple[int, int]


class _Lines(NamedTuple):
    values: np.ndarray
    indices: np.ndarray  # (lines, 4), from 1
    numbers: np.ndarray  # of the lines in the file

    def chosen(self, which: np.ndarray) -> _Lines:
        return _Lines(*(own[which] for own in self))


def is_fcidump(text: str) -> bool:
    return _START.match(text) is not None


def read_fcidump(text: str, name: str) -> Fcidump:
    start = _START.match(text)
    if start is None:
        raise InputError(f"{name} is not a FCIDUMP file: it does not begin with &FCI")
    if (end := _END.search(text, start.end())) is None:
        raise InputError(f"{name}, line 1: the header that begins here has no / or &END to close it")
    header = _Header(text[: end.start()], start.end(), name)
    size, count, spin = (
        header.integer("NORB", least=1),
        header.integer("NELEC", least=1),
        header.integer("MS2", 0),
    )
    lines = _read_lines(text[end.end() :], 1 + text.count("\n", 0, end.end()), size, name)
    has_blocks, has_spin_orbitals = header.is_set("IUHF"), header.is_set("UHF") and not header.is_set("IUHF")
    if has_spin_orbitals and size % 2:
        raise header.refusal(
            "NORB", "it must be even with UHF=.TRUE., which counts the orbitals of both spins"
        )
    size //= 1 + has_spin_orbitals
    if (count - spin) % 2 or abs(spin) > count or (count + abs(spin)) // 2 > size:
        raise header.refusal("NELEC", f"{count} electrons cannot have MS2={spin} in {size} orbitals")

    is_constant, is_two_body = ~lines.indices.any(axis=1), lines.indices[:, 2] > 0
    expected = 6 if has_blocks else 1
    if (found := np.count_nonzero(is_constant)) != expected:
        where = lines.numbers[is_constant][expected] if found > expected else text.rstrip().count("\n") + 1
        cause = "Only Molpro's IUHF=1 has several" if found > expected else "Is it cut short?"
        raise InputError(
            f"{name}, line {where}: expected {expected} of the lines with four zeros, not {found}. {cause}"
        )
    constant = float(lines.values[is_constant][-1])
    # A line with one index is an orbital's energy.
    is_one_body, blocks = (lines.indices[:, 1] > 0) & ~is_two_body, np.zeros_like(lines.numbers)
    if has_blocks:
        blocks = np.cumsum(is_constant) - 3 * is_one_body
        is_misplaced = is_two_body & (blocks > 2) | is_one_body & ((blocks < 0) | (blocks > 1))
        _refuse(lines, is_misplaced, name, "this integral does not belong in this block of an IUHF=1 file")
    elif has_spin_orbitals:
        lines, blocks = _by_spin(lines, is_one_body | is_two_body, name)

    spins, pairs = 2 if has_blocks or has_spin_orbitals else 1, size * (size + 1) // 2
    require_memory(8.0 * (2 * spins - 1) * pairs**2, f"Reading {name}", "write it for fewer orbitals")
    one_body, two_body = np.zeros((spins, size, size)), np.zeros((2 * spins - 1, pairs, pairs))
    for block, matrix in enumerate(one_body):
        own = lines.chosen(is_one_body & (blocks == block))
        _fill(matrix, own, own.indices[:, 0] - 1, own.indices[:, 1] - 1, True, name)
    for block, matrix in enumerate(two_body):
        own = lines.chosen(is_two_body & (blocks == block))
        _fill(matrix, own, _pair(own.indices[:, :2]), _pair(own.indices[:, 2:]), block < 2, name)
    if spin < 0 and spins == 2:
        one_body, two_body = one_body[::-1], np.array([two_body[1], two_body[0], two_body[2].T])
    return Fcidump(constant, one_body, two_body, ((count + abs(spin)) // 2, (count - abs(spin)) // 2))


class _Header:
    def __init__(self, text: str, start: int, name: str) -> None:
        self._name, keys = name, list(_KEY.finditer(text, start))
        ends = [own.start() for own in keys[1:]] + [len(text)]
        self._entries = {
            key[1].upper(): (
                text[key.end() : end].replace(",", " ").split(),
                1 + text.count("\n", 0, key.start()),
            )
            for key, end in zip(keys, ends, strict=False)
        }

    def refusal(self, key: str, reason: str) -> InputError:
        line = self._entries[key][1] if key in self._entries else 1
        return InputError(f"{self._name}, line {line}, {key}: {reason}")

    def integer(self, key: str, default: int | None = None, least: float = -np.inf) -> int:
        if key not in self._entries:
            if default is None:
                raise self.refusal(key, "the header must give it")
            return default
        words = self._entries[key][0]
        if len(words) != 1 or not re.fullmatch(r"[+-]?\d{1,9}", words[0]) or int(words[0]) < least:
            kind = "a positive whole number" if least > 0 else "a whole number"
            raise self.refusal(key, f"expected {kind}, not {' '.join(words)[:40]!r}")
        return int(words[0])

    def is_set(self, key: str) -> bool:
        word = "".join(self._entries.get(key, (["F"], 0))[0]).strip(".").upper()
        if word[:1] not in ("T", "F", "0", "1"):
            raise self.refusal(key, f"expected .TRUE., .FALSE., 0 or 1, not {word[:40]!r}")
        return word[0] in "T1"


def _read_lines(text: str, first: int, size: int, name: str) -> _Lines:
    rows: list[tuple[float, ...]] = []
    for line_number, line in enumerate(text.split("\n"), first):
        if not (words := line.split()):
            continue
        try:
            value, p, q, r, s = words
            rows.append((float(value), int(p), int(q), int(r), int(s), line_number))
        except ValueError:
            rows.append((*_read_slowly(line, f"{name}, line {line_number}"), line_number))
    table = np.array(rows, float).reshape(-1, 6)
    lines = _Lines(table[:, 0], table[:, 1:5].clip(-1, size + 1).astype(int), table[:, 5].astype(int))
    _refuse(lines, ~np.isfinite(lines.values), name, "the value is not finite")
    _refuse(
        lines,
        ((lines.indices < 0) | (lines.indices > size)).any(axis=1),
        name,
        f"an index is not from 0 to NORB={size}",
    )
    used = (lines.indices > 0).astype(int)
    is_ragged = (np.diff(used, axis=1) > 0).any(axis=1) | (used.sum(axis=1) == 3)
    _refuse(lines, is_ragged, name, "the zeros among the indices must be the last two, the last three or all")
    return lines


def _read_slowly(line: str, where: str) -> tuple[float, ...]:
    """Fortran's notations, and the reason why a line is wrong."""
    if "(" in line:
        raise InputError(f"{where}: the integrals are complex, and only real ones are read")
    words = line.split() if len(line.split()) == 5 else line.replace(",", " ").split()
    if len(words) != 5:
        raise InputError(f"{where}: expected a value and four indices, not {line.strip()[:60]!r}")
    value, *indices = (number(_BARE_EXPONENT.sub("e", word.rstrip(",")), where) for word in words)
    if not all(own.is_integer() for own in indices):
        raise InputError(
            f"{where}: the indices must be whole numbers, and follow the value: {line.strip()[:60]!r}"
        )
    return value, *indices


def _refuse(lines: _Lines, is_wrong: Any, name: str, reason: str) -> None:
    if is_wrong.any():
        raise InputError(f"{name}, line {lines.numbers[is_wrong].min()}: {reason}")


def _by_spin(lines: _Lines, is_integral: np.ndarray, name: str) -> tuple[_Lines, np.ndarray]:
    """For a file whose odd orbitals are up and whose even ones are down: spatial indices, and the blocks."""
    is_down, indices = (lines.indices % 2 == 0) & (lines.indices > 0), (lines.indices + 1) // 2
    flips = is_integral & (is_down[:, ::2] != is_down[:, 1::2]).any(axis=1)
    _refuse(lines, flips & (lines.values != 0), name, "this integral would flip a spin")
    is_mixed = (is_down[:, 0] != is_down[:, 2]) & (indices[:, 2] > 0)
    indices = np.where((is_mixed & is_down[:, 0])[:, None], np.roll(indices, 2, axis=1), indices)
    return lines._replace(indices=indices), np.where(flips, -1, np.where(is_mixed, 2, is_down[:, 0]))


def _pair(indices: np.ndarray) -> np.ndarray:
    larger, smaller = indices.max(axis=1) - 1, indices.min(axis=1) - 1
    return larger * (larger + 1) // 2 + smaller


def _fill(
    matrix: np.ndarray, lines: _Lines, rows: np.ndarray, columns: np.ndarray, is_symmetric: bool, name: str
) -> None:
    if is_symmetric:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    first = np.unique(rows * len(matrix) + columns, return_index=True)[1]
    matrix[rows[first], columns[first]] = lines.values[first]
    differs = np.abs(matrix[rows, columns] - lines.values) > _SAME_VALUE
    _refuse(
        lines, differs, name, "an earlier line gives this integral another value, which real orbitals cannot"
    )
    if is_symmetric:
        matrix[columns, rows] = matrix[rows, columns]
