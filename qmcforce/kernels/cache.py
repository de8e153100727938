"""Machine code on disk: one file for each entry point and set of argument types."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import caching, compiler, serialize

from qmcforce.kernels.sources import source_digest
from qmcforce.runtime.files import replacing

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def cache_directory() -> Path:
    """The first writable place of: $QMCFORCE_CACHE_DIR, the user's cache, a fresh temporary folder."""
    for root in filter(None, [os.environ.get("QMCFORCE_CACHE_DIR"), platformdirs.user_cache_dir("qmcforce")]):
        with contextlib.suppress(OSError):
            Path(root).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
            return Path(root)
    return Path(tempfile.mkdtemp(prefix="qmcforce-"))


class MachineCodeCache(caching.NullCache):
    """Takes the place of numba's cache. A file's name hashes all that its code depends on."""

    def __init__(self, function: Callable[..., Any], target: Any) -> None:
        self._function, self._target = function, target

    def path(self, signature: tuple[Any, ...]) -> Path:
        # Kernels are chosen by the types of their arguments, so those types' modules are sources too.
        modules = {self._function.__module__, *_defining_modules(signature)}
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        processor = self._target.codegen().magic_tuple()
        key = repr((source_digest(modules), _described(signature), versions, processor))
        digest = hashlib.sha256(key.encode()).hexdigest()
        return cache_directory() / f"{self._function.__name__}-{digest[:24]}"

    def load_overload(self, signature: tuple[Any, ...], context: Any) -> Any:
        """None if the file is missing or damaged."""
        try:
            stored = self.path(signature).read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        context.refresh()
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: tuple[Any, ...], compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            raise TypeError(
                f"{self._function.__name__} holds an address of this process, so it cannot be kept"
            )
        payload = serialize.dumps(compiled._reduce())
        # A full disk costs the next run a compilation, and this one nothing.
        with contextlib.suppress(OSError), replacing(self.path(signature)) as draft:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)


def _members(kind: Any) -> tuple[Any, ...] | None:
    return tuple(kind) if isinstance(kind, tuple | numba.types.BaseTuple) else None


def _defining_modules(kind: Any) -> Iterator[str]:
    if hasattr(kind, "instance_class"):
        yield kind.instance_class.__module__
    for member in _members(kind) or ():
        yield from _defining_modules(member)


def _described(kind: Any) -> Any:
    """Numba's own name for a named tuple leaves out its module."""
    if (members := _members(kind)) is None:
        return str(kind)
    return repr(getattr(kind, "instance_class", None)), [_described(member) for member in members]
