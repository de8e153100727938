"""Text files as people save them: the one place where input is decoded."""

from __future__ import annotations

import codecs
import lzma
import os
import re
import zlib

from qmcforce.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNDECODED = "\N{REPLACEMENT CHARACTER}"
# What editors slip in: odd spaces, a typeset minus, marks left by joining files, DOS's end mark.
_LOOKALIKES = {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\u200b": "", "\ufeff": "", "\x1a": ""}

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([ed][+-]?\d+)?(\(\d+\))?", re.IGNORECASE)


def read_bytes(path: str | os.PathLike[str], limit_mib: int) -> bytes:
    """The file's content, unpacked if its name ends in .gz, .bz2 or .xz."""
    from ase.io.formats import open_with_compression

    limit = limit_mib * 2**20
    try:
        if os.path.getsize(path) <= limit:
            # A pipe or a packed file does not tell its size beforehand.
            with open_with_compression(os.fspath(path), "rb") as file:
                data = file.read(limit + 1)
            if len(data) <= limit:
                return data
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    raise InputError(f"{path} is larger than the limit of {limit_mib} MiB")


def decode(data: bytes) -> str | None:
    """The text with "\\n" for line ends, or None if the data is binary.

    A legacy code page cannot be told from its bytes, so its letters become `UNDECODED`. That is
    harmless in a comment, and a reader that meets one elsewhere refuses the file.
    """
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        return None
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return re.sub(r"\r{1,2}\n|\r", "\n", text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside nearly every character.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.5 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return "utf-8"


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def number(word: str, where: str) -> float:
    """The value of a word in C's or Fortran's notation. `where` begins the message if it has none."""
    if is_number(word):
        return float(word.lower().replace("d", "e"))
    if _DECIMAL_COMMA.fullmatch(word):
        raise InputError(f"{where}: {word!r} has a decimal comma; write {word.replace(',', '.')}")
    raise InputError(f"{where}: {word[:40]!r} is not a number")
