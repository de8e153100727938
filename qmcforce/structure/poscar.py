"""VASP's POSCAR and CONTCAR."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from itertools import takewhile

from ase import Atoms
from ase.io.vasp import read_vasp

from qmcforce.errors import InputError
from qmcforce.structure.checks import check_atom_count
from qmcforce.structure.labels import element, set_isotope_masses
from qmcforce.structure.text import is_number, number


class _Lines:
    """Hands out the words of the lines that have any, and collects their clean form for ASE."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self.raw = text.split("\n")
        self.position = 0
        self.clean: list[str] = []

    @property
    def where(self) -> str:
        return f"{self.name}, line {self.position}"

    def take(self, what: str) -> list[str]:
        while self.position < len(self.raw):
            self.position += 1
            if words := re.split("[!#]", self.raw[self.position - 1])[0].split():
                return words
        raise InputError(f"{self.name} ends before {what}")

    def copy_vector(self, what: str) -> None:
        words = self.take(what)
        if len(words) < 3:
            raise InputError(f"{self.where}: {what} needs 3 numbers, not {' '.join(words)[:60]!r}")
        # Flags of selective dynamics may follow, as "T", "f" or ".FALSE.".
        flags = [word.strip(".")[:1].upper() for word in words[3:6]]
        self.clean.append(" ".join([*(repr(number(word, self.where)) for word in words[:3]), *flags]))


def read_poscar(text: str, name: str) -> Iterator[Atoms]:
    lines = _Lines(text, name)
    _copy_title(lines)
    first, *others = lines.take("the scale")
    scale = [first, *takewhile(is_number, others)]
    lines.clean.append(" ".join(repr(number(word, lines.where)) for word in scale))
    for _ in range(3):
        lines.copy_vector("a lattice vector")
    labels, count = _copy_species(lines)
    mode = lines.take("'Direct' or 'Cartesian'")[0]
    if mode[0] in "sS":
        lines.clean.append("Selective dynamics")
        mode = lines.take("'Direct' or 'Cartesian'")[0]
    if mode[0].lower() not in "dfck":
        raise InputError(f"{lines.where}: expected 'Direct' or 'Cartesian', not {mode[:40]!r}")
    lines.clean.append(mode)
    for index in range(count):
        lines.copy_vector(f"atom {index + 1} of {count}")
    rest = lines.raw[lines.position :]
    if rest and _leading_numbers(rest[0]) >= 3:
        raise InputError(
            f"{name}, line {lines.position + 1}: more positions than the {count} atoms announced"
        )
    velocities = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", "\n".join(rest))
    stream = io.StringIO("\n".join([*lines.clean, velocities]))
    stream.name = name  # without a line of symbols, ASE looks for a POTCAR beside the file
    atoms = read_vasp(stream)
    set_isotope_masses(atoms, labels)
    yield atoms


def _leading_numbers(line: str) -> int:
    return len(list(takewhile(is_number, line.split())))


def _copy_title(lines: _Lines) -> None:
    """The title is the first line with text, unless it is blank and that line is the scale."""
    filled = [index for index, line in enumerate(lines.raw) if line.strip()][:2]
    if [_leading_numbers(lines.raw[index]) for index in filled] == [1, 3]:
        lines.clean.append("")
    else:
        lines.clean.append(lines.raw[filled[0]])
        lines.position = filled[0] + 1


def _copy_species(lines: _Lines) -> tuple[list[str], int]:
    """Each atom's label (none in VASP 4's form), and the number of atoms."""
    labels, where = lines.take("the elements"), lines.where
    after_labels = lines.position
    counts = lines.take("the numbers of atoms")
    if labels[0].isdecimal() and not counts[0].isdecimal():
        labels, counts, lines.position = [], labels, after_labels
    if not all(map(str.isdecimal, counts)) or (labels and len(labels) != len(counts)):
        raise InputError(
            f"{lines.where}: expected a number of atoms for each element, not {' '.join(counts)[:60]!r}"
        )
    total = sum(map(int, counts))
    check_atom_count(total, lines.where)
    if labels:
        lines.clean.append(" ".join(element(label, where) for label in labels))
    lines.clean.append(" ".join(counts))
    return [label for label, count in zip(labels, counts, strict=False) for _ in range(int(count))], total
