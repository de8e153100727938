"""Writing a file such that a failure or a kill leaves either the old one or the whole new one."""

from __future__ import annotations

import contextlib
import errno
import io
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from qmcforce.errors import InputError, RunError
from qmcforce.runtime.locks import FileLock

PathLike = str | os.PathLike[str]

# The causes that another name for the output would mend.
_BAD_PLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG)


class BadPlaceError(InputError, OSError):
    """Both of these are also an `OSError`, which is what programs catch around `QMC.save`."""


class WriteError(RunError, OSError):
    pass


def writable_target(path: PathLike) -> Path:
    """The file that `path` leads to through any links, or the reason why it cannot be written."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    return target


def unused_name(path: Path, mark: str = "") -> Path:
    """The first of STEM-1.h5, STEM-2.h5, ... that is free, with `mark` after the stem."""
    names = (path.with_stem(f"{path.stem}{mark}-{count}") for count in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def reserve(file: io.FileIO, size: int) -> None:
    """Make an empty file this long, and meet a full disk now if the file system can tell."""
    file.truncate(size)
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise


@contextlib.contextmanager
def naming_write_errors(path: PathLike) -> Iterator[None]:
    """Turns the system's errors into those that users are shown."""
    try:
        yield
    except (InputError, RunError):
        raise
    except OSError as error:
        kind = BadPlaceError if error.errno in _BAD_PLACE else WriteError
        named = kind(f"cannot write {path}: {error.strerror or error}")
        named.errno = error.errno
        raise named from None


@contextlib.contextmanager
def replacing(path: PathLike, sole_writer: bool = False) -> Iterator[Path]:
    """Yields a name for a draft file or folder, which takes the place of `path` if the block succeeds.

    A `sole_writer` holds the path's lock. Its drafts all have one name, so that kills leave no litter.
    Any other writer is refused while that lock is held.
    """
    target = Path(path).resolve()
    stem = target.name if sole_writer else f"{target.name[:100]}.{uuid.uuid4().hex[:8]}"
    draft, displaced = target.with_name(f".{stem}.part"), target.with_name(f".{stem}.old")
    try:
        yield draft
        if draft.is_file():
            _flush_to_disk(draft)
        if not sole_writer:
            FileLock.guarding(path).check_free()
        if target.exists():
            with contextlib.suppress(OSError):  # some file systems have no modes
                shutil.copymode(target, draft)
        if target.is_dir() and draft.is_dir():
            target.rename(displaced)  # a folder cannot be renamed over another
        draft.replace(target)
        with contextlib.suppress(OSError):
            _flush_to_disk(target.parent)
    finally:
        if displaced.is_dir() and not target.exists():
            displaced.rename(target)
        _remove(displaced)
        _remove(draft)


@contextlib.contextmanager
def replacing_text(path: PathLike) -> Iterator[TextIO]:
    """`replacing` for an open text file, with failures as the errors that users are shown."""
    writable_target(path)
    with (
        naming_write_errors(path),
        replacing(path) as draft,
        draft.open("x", encoding="utf-8", errors="backslashreplace") as file,
    ):
        yield file


def _flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
