"""Writing a file such that a failure or a kill leaves either the old one or the whole new one."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from qmcforce.errors import InputError, RunError

PathLike = str | os.PathLike[str]


def writable_target(path: PathLike) -> Path:
    """The file that `path` leads to through any links, or the reason why it cannot be written."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    return target


@contextlib.contextmanager
def replacing(path: PathLike, sole_writer: bool = False) -> Iterator[Path]:
    """Yields a name for a draft file or folder, which takes the place of `path` if the block succeeds.

    A `sole_writer` holds a lock on the path. Its drafts all have one name, so that kills leave no litter.
    """
    target = Path(path).resolve()
    stem = target.name if sole_writer else f"{target.name[:100]}.{uuid.uuid4().hex[:8]}"
    draft, displaced = target.with_name(f".{stem}.part"), target.with_name(f".{stem}.old")
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        if target.is_dir() and draft.is_dir():
            target.rename(displaced)  # a folder cannot be renamed over another
        draft.replace(target)
        _remove(displaced)
    finally:
        _remove(draft)


@contextlib.contextmanager
def replacing_text(path: PathLike) -> Iterator[TextIO]:
    """`replacing` for an open text file, with failures as the errors that users are shown."""
    writable_target(path)
    try:
        with replacing(path) as draft:
            try:
                file = draft.open("x", encoding="utf-8", errors="backslashreplace")
            except OSError as error:
                raise InputError(f"cannot write {path}: {error.strerror}") from None
            with file:
                yield file
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
