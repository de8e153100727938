"""Plain, extended and i-PI's XYZ."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from itertools import islice

import ase.io
from ase import Atoms
from ase.data import atomic_numbers

from qmcforce.errors import InputError
from qmcforce.structure.checks import check_atom_count
from qmcforce.structure.ipi_comment import apply_ipi_comment
from qmcforce.structure.labels import element, set_isotope_masses
from qmcforce.structure.text import is_number, number

_EXTENDED_KEY = re.compile(r"(?<!\S)(Lattice|Properties)\s*=\s*(?=[\"'\[{]|\w+:)|(?<!\S)pbc\s*=\s*", re.I)
_LATTICE = re.compile(r"""(?<!\S)Lattice=(?:"([^"]*)"|'([^']*)'|\{([^}]*)\}|\[\[(.*?)\]\]|\[([^\]]*)\])""")
_PLAIN_COLUMNS = "species:S:1:pos:R:3"
_MAX_COLUMNS = 10_000

# Where a line is, for messages, and its words.
Row = tuple[str, list[str]]


def read_xyz(text: str, name: str) -> Iterator[Atoms | InputError]:
    """A frame that is faulty but whole is yielded as its error, since those after it can still be read."""
    lines = ((f"{name}, line {index}", line) for index, line in enumerate(text.split("\n"), 1))
    # Both draw on the same lines: blank ones are skipped everywhere but in the comment's place.
    rows = ((where, line.split()) for where, line in lines if line.strip())
    following = next(rows, None)
    count = None
    while following is not None:
        count = _atom_count(following, previous=count)
        where, comment = next(lines, (following[0], ""))
        atom_rows = list(islice(rows, count))
        if len(atom_rows) < count:
            raise InputError(
                f"{following[0]} announces {count} atoms, but only {len(atom_rows)} follow the comment line; "
                "the file is cut short, the count is wrong, or the comment line is missing"
            )
        vectors = []
        while (following := next(rows, None)) is not None and following[1][0].startswith("VEC"):
            vectors.append(following)
        try:
            yield _frame(comment.strip(), where, atom_rows, vectors)
        except InputError as error:
            yield error
        except (ValueError, LookupError) as error:  # from ASE's reading of the comment line
            yield InputError(f"{where}: cannot read this frame ({type(error).__name__}: {error})"[:400])


def _atom_count(row: Row, previous: int | None) -> int:
    where, words = row
    if not re.fullmatch(r"\d{1,18}", words[0]) or (len(words) > 1 and is_number(words[1])):
        found = " ".join(words)[:60]
        if previous is None:
            raise InputError(f"{where}: an XYZ file begins with the number of atoms, not {found!r}")
        raise InputError(
            f"{where}: {found!r} comes after the {previous} atoms announced; is that count right?"
        )
    check_atom_count(int(words[0]), where)
    return int(words[0])


def _frame(comment: str, where: str, rows: list[Row], vectors: list[Row]) -> Atoms:
    # ASE would take the words of a free comment for keys, and stumble over its quotes.
    header = _extended_header(comment, where) if _EXTENDED_KEY.search(comment) else ""
    kinds = _column_kinds(header, where)
    cleaned = [_cleaned(row, kinds) for row in rows]
    if "Properties=" not in header:
        _refuse_charge_column(rows, cleaned)
    cleaned += [[words[0], *(repr(number(word, at)) for word in words[1:])] for at, words in vectors]
    text = "\n".join([str(len(rows)), header, *map(" ".join, cleaned)]) + "\n"
    atoms = ase.io.read(io.StringIO(text), format="extxyz", parallel=False)
    if "species" in kinds:
        set_isotope_masses(atoms, [words[kinds.index("species")] for _, words in rows])
    if not header:
        apply_ipi_comment(atoms, comment, where)
    return atoms


def _extended_header(comment: str, where: str) -> str:
    """The comment with its keys spelt as ASE needs them, and plain numbers in the lattice."""
    header = re.sub("[“”„]", '"', comment)
    header = _EXTENDED_KEY.sub(lambda key: f"{key[1].capitalize()}=" if key[1] else "pbc=", header)
    header = re.sub(r":[sril]:(?=\d)", lambda kind: kind[0].upper(), header)
    if lattice := _LATTICE.search(header):
        listed = lattice[lattice.lastindex or 0]
        # Commas separate the entries, unless blanks already do and there is no decimal point.
        if "." in listed or len(listed.split()) != 9 or ", " in listed:
            listed = re.sub(r"[,\[\]]", " ", listed)
        values = [repr(number(word, where)) for word in listed.split()]
        if len(values) != 9:
            raise InputError(f"{where}: Lattice needs 9 numbers, not {len(values)}")
        return header.replace(lattice[0], f'Lattice="{" ".join(values)}"')
    if "Lattice=" in header:
        raise InputError(f"{where}: the 9 numbers of Lattice need a quote at either end")
    return header


def _column_kinds(header: str, where: str) -> list[str]:
    """For each column, "species" or its type letter in extended XYZ."""
    declared = re.search(r"Properties=[\"']?([^\s\"']+)", header)
    columns = declared[1] if declared else _PLAIN_COLUMNS
    if not re.fullmatch(r"([^:]+:[SRIL]:\d+:)+", columns + ":") or ":pos:R:3:" not in f":{columns}:":
        raise InputError(
            f"{where}: Properties must list columns as in {_PLAIN_COLUMNS}, not {columns[:60]!r}"
        )
    kinds: list[str] = []
    for name, kind, width in re.findall(r"([^:]+):(.):(\d+)", columns):
        if len(kinds) + int(width) > _MAX_COLUMNS:
            raise InputError(f"{where}: Properties lists more than {_MAX_COLUMNS} columns")
        kinds += ["species" if name == "species" else kind] * int(width)
    return kinds


def _cleaned(row: Row, kinds: list[str]) -> list[str]:
    where, words = row
    if len(words) < len(kinds):
        raise InputError(
            f"{where}: an atom needs {len(kinds)} columns separated by blanks, "
            f"but {' '.join(words)[:60]!r} has {len(words)}"
        )
    return [
        element(word, where) if kind == "species" else repr(number(word, where)) if kind == "R" else word
        for word, kind in zip(words, kinds, strict=False)
    ]


def _refuse_charge_column(rows: list[Row], cleaned: list[list[str]]) -> None:
    """GAMESS and others write "O 8.0 x y z", which would pass for an atom at x = 8."""
    if all(len(words) > 4 and is_number(words[4]) for _, words in rows) and all(
        float(first) == atomic_numbers[symbol] for symbol, first, *_ in cleaned
    ):
        raise InputError(f"{rows[0][0]}: the second column looks like the nuclear charge, not x; remove it")
