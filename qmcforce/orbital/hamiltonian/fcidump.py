"""Reading FCIDUMP files: a namelist, and then lines of a value and four indices (Knowles and Handy, 1989)."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from qmcforce.errors import InputError
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian, from_matrices
from qmcforce.orbital.hamiltonian.operator import pair_index
from qmcforce.runtime.resources import require_memory
from qmcforce.structure.text import number

_START, _END = re.compile(r"\s*[&$]FCI\b", re.IGNORECASE), re.compile(r"/|[&$](END)?", re.IGNORECASE)
_KEY = re.compile(r"([A-Za-z]\w*)\s*=")
_COMPLEX = re.compile(r"\s*\(([^(),]*),([^(),]*)\)([^()]*)")
# Fortran drops the letter of an exponent with three digits.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")
# In hartree. Two lines for one integral may differ by their rounding.
_SAME_VALUE = 1e-6


class Fcidump(NamedTuple):
    constant: float
    one_body: np.ndarray  # (1 or 2, N, N). An unrestricted file has other orbitals for each spin.
    two_body: np.ndarray  # (1 or 3, pairs, pairs) as `from_matrices` takes them, packed if real
    electrons: tuple[int, int]
    symmetries: np.ndarray  # (2N,) ORBSYM less 1, for the spin orbitals
    state_symmetry: int  # ISYM less 1

    def general(self) -> GeneralHamiltonian:
        """Labels that the integrals do not obey are dropped.

        Some programs write ISYM=1 whatever the state.
        """
        size, is_real = self.one_body.shape[1], not np.iscomplexobj(self.one_body)
        rows, columns = np.tril_indices(size) if is_real else np.divmod(np.arange(size**2), size)
        by_spin = self.symmetries.reshape(-1, 2).T
        pairs = by_spin[:, rows] ^ by_spin[:, columns]
        blocks = zip(
            (*self.one_body, *self.two_body),
            ((0, 0), (1, 1), (0, 0), (1, 1), (0, 1)) if len(self.one_body) > 1 else ((0, 0),) * 2,
            strict=True,
        )
        obeyed = all(
            np.abs(block[np.not_equal.outer(labels[first], labels[second])]).max(initial=0) < _SAME_VALUE
            for (block, (first, second)), labels in zip(
                blocks, [by_spin] * len(self.one_body) + [pairs] * len(self.two_body), strict=True
            )
        )
        if self.state_symmetry > 0 and not obeyed:
            raise InputError("ISYM asks for a symmetry, but the integrals do not obey ORBSYM")
        bits = np.arange(3 * obeyed)
        return GeneralHamiltonian(
            self.constant,
            np.ascontiguousarray(self.one_body),
            from_matrices(self.two_body, size),
            self.electrons,
            is_real,
            self.symmetries[:, None] >> bits & 1,
            np.full(len(bits), 2),
            sector=self.state_symmetry >> bits & 1 if self.state_symmetry > 0 else None,
        )


class _IntegralLines(NamedTuple):
    values: np.ndarray
    indices: np.ndarray  # (lines, 4), from 1
    numbers: np.ndarray  # of the lines in the file

    def chosen(self, which: np.ndarray) -> _IntegralLines:
        return _IntegralLines(*(own[which] for own in self))


def read_fcidump(text: str, name: str) -> Fcidump:
    start = _START.match(text)
    if start is None:
        raise InputError(
            f"{name} is not a FCIDUMP file: it does not begin with &FCI. A model's file ends in .toml"
        )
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
    constant, is_complex = float(lines.values[is_constant][-1].real), np.iscomplexobj(lines.values)
    # A line with one index is an orbital's energy.
    is_one_body, blocks = (lines.indices[:, 1] > 0) & ~is_two_body, np.zeros_like(lines.numbers)
    if has_blocks:
        blocks = np.cumsum(is_constant) - 3 * is_one_body
        is_misplaced = is_two_body & (blocks > 2) | is_one_body & ((blocks < 0) | (blocks > 1))
        _refuse(lines, is_misplaced, name, "this integral does not belong in this block of an IUHF=1 file")
    elif has_spin_orbitals:
        lines, blocks = _by_spin(lines, is_one_body | is_two_body, name)

    spins, pairs = (
        2 if has_blocks or has_spin_orbitals else 1,
        size**2 if is_complex else size * (size + 1) // 2,
    )
    require_memory(
        lines.values.itemsize * (2 * spins - 1) * pairs**2, f"Reading {name}", "write it for fewer orbitals"
    )
    one_body, two_body = (
        np.zeros(shape, lines.values.dtype) for shape in ((spins, size, size), (2 * spins - 1, pairs, pairs))
    )
    for block, matrix in enumerate(one_body):
        own = lines.chosen(is_one_body & (blocks == block))
        p, q = own.indices[:, :2].T - 1
        _fill(matrix, own, [(p, q, False), (q, p, True)], name)
    for block, matrix in enumerate(two_body):
        own = lines.chosen(is_two_body & (blocks == block))
        p, q, r, s = own.indices.T - 1
        places = [(p * size + q, r * size + s, False), (q * size + p, s * size + r, True)]
        places = places if is_complex else [(pair_index(p, q), pair_index(r, s), False)]
        _fill(matrix, own, places + [(right, left, flag) for left, right, flag in places if block < 2], name)
    symmetries = header.symmetries(size * (1 + has_spin_orbitals)).repeat(2 - has_spin_orbitals)
    if spin < 0 and spins == 2:
        symmetries = symmetries.reshape(-1, 2)[:, ::-1].ravel()
        one_body, two_body = one_body[::-1], np.array([two_body[1], two_body[0], two_body[2].T])
    return Fcidump(
        constant,
        one_body,
        two_body,
        ((count + abs(spin)) // 2, (count - abs(spin)) // 2),
        symmetries,
        header.integer("ISYM", 1) - 1,
    )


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

    def symmetries(self, count: int) -> np.ndarray:
        """From 0 to 7.

        Molpro counts from 1, and PySCF may count from 0. Any other kind of label is no help.
        """
        labels: list[int] = []
        for word in self._entries.get("ORBSYM", ([], 0))[0]:
            if not (found := re.fullmatch(r"(?:(\d{1,5})\*)?([+-]?\d{1,18})", word)):
                raise self.refusal("ORBSYM", f"{word[:40]!r} is not a whole number")
            labels += [int(found[2])] * int(found[1] or 1)
        counted = np.array(labels, int) - (0 not in labels)
        return (
            counted
            if len(labels) == count and 0 <= counted.min() <= counted.max() < 8
            else np.zeros(count, int)
        )

    def is_set(self, key: str) -> bool:
        word = "".join(self._entries.get(key, (["F"], 0))[0]).strip(".").upper()
        if word[:1] not in ("T", "F", "0", "1"):
            raise self.refusal(key, f"expected .TRUE., .FALSE., 0 or 1, not {word[:40]!r}")
        return word[0] in "T1"


def _read_lines(text: str, first: int, size: int, name: str) -> _IntegralLines:
    rows: list[tuple[complex, ...]] = []
    for line_number, line in enumerate(text.split("\n"), first):
        if not (words := line.split()):
            continue
        try:
            value, p, q, r, s = words
            rows.append((float(value), int(p), int(q), int(r), int(s), line_number))
        except ValueError:
            rows.append((*_read_slowly(line, f"{name}, line {line_number}"), line_number))
    table = np.array(rows, complex if "(" in text else float).reshape(-1, 6)
    lines = _IntegralLines(
        table[:, 0], table[:, 1:5].real.clip(-1, size + 1).astype(int), table[:, 5].real.astype(int)
    )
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


def _read_slowly(line: str, where: str) -> tuple[Any, ...]:
    """Fortran's notations, and the reason why a line is wrong."""
    if found := _COMPLEX.fullmatch(line):
        real, *rest = _read_slowly(found[1] + " " + found[3], where)
        return real + 1j * _read_slowly(found[2] + " " + found[3], where)[0], *rest
    words = line.split() if len(line.split()) == 5 else line.replace(",", " ").split()
    if len(words) != 5:
        raise InputError(f"{where}: expected a value and four indices, not {line.strip()[:60]!r}")
    value, *indices = (number(_BARE_EXPONENT.sub("e", word.rstrip(",")), where) for word in words)
    if not all(float(own.real).is_integer() for own in indices):
        raise InputError(
            f"{where}: the indices must be whole numbers, and follow the value: {line.strip()[:60]!r}"
        )
    return value, *indices


def _refuse(lines: _IntegralLines, is_wrong: Any, name: str, reason: str) -> None:
    if is_wrong.any():
        raise InputError(f"{name}, line {lines.numbers[is_wrong].min()}: {reason}")


def _by_spin(lines: _IntegralLines, is_integral: np.ndarray, name: str) -> tuple[_IntegralLines, np.ndarray]:
    """For a file whose odd orbitals are up and whose even ones are down: spatial indices, and the blocks."""
    is_down, indices = (lines.indices % 2 == 0) & (lines.indices > 0), (lines.indices + 1) // 2
    flips = is_integral & (is_down[:, ::2] != is_down[:, 1::2]).any(axis=1)
    _refuse(lines, flips & (lines.values != 0), name, "this integral would flip a spin")
    is_mixed = (is_down[:, 0] != is_down[:, 2]) & (indices[:, 2] > 0)
    indices = np.where((is_mixed & is_down[:, 0])[:, None], np.roll(indices, 2, axis=1), indices)
    return lines._replace(indices=indices), np.where(flips, -1, np.where(is_mixed, 2, is_down[:, 0]))


def _fill(
    matrix: np.ndarray, lines: _IntegralLines, places: list[tuple[np.ndarray, np.ndarray, bool]], name: str
) -> None:
    """Each line gives the elements at all `places`: rows, columns, and whether it is conjugated."""
    flat = np.transpose([rows * len(matrix) + columns for rows, columns, _ in places])
    values = np.transpose(
        [lines.values.conj() if is_conjugate else lines.values for _, _, is_conjugate in places]
    )
    kept, first = np.unique(flat, return_index=True)
    matrix.flat[kept] = values.ravel()[first]
    differs = (np.abs(matrix.ravel()[flat] - values) > _SAME_VALUE).any(axis=1)
    _refuse(lines, differs, name, "an earlier line gives this integral, or its mirror image, another value")
