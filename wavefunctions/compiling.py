"""How kernels are compiled, and the on-disk cache of their machine code."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock
import numba
import platformdirs
from numba.core import caching

# No kernel allocates, so reference counting is switched off.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parent.parent


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small function into each of its callers."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


@functools.cache
def source_digest() -> str:
    """A hash of every file with compiled code: numba's own check misses changes in a callee's file."""
    digest = hashlib.sha256(numba.__version__.encode())
    paths = [
        Path(folder, name)
        for folder, _, names in os.walk(_PACKAGE, followlinks=True)
        for name in names
        if name.endswith(".py")
    ]
    for text in (path.read_bytes() for path in sorted(paths)):
        if b"wavefunctions.compiling import" in text or b"from numba" in text:
            digest.update(text)
    return digest.hexdigest()[:16]


@functools.cache
def cache_directory() -> Path:
    """The first writable place of: $QMCFORCE_CACHE_DIR, the user's cache, a fresh temporary folder."""
    for root in filter(None, [os.environ.get("QMCFORCE_CACHE_DIR"), platformdirs.user_cache_dir("qmcforce")]):
        with contextlib.suppress(OSError):
            directory = Path(root, source_digest())
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
            return directory
    return Path(tempfile.mkdtemp(prefix="qmcforce-"))


class _Locator(caching._CacheLocator):
    def __init__(self, source_file: str) -> None:
        self._py_file = source_file

    @classmethod
    def from_function(cls, function: Any, source_file: str) -> _Locator:
        return cls(source_file)

    def get_cache_path(self) -> str:
        return str(cache_directory())

    def get_source_stamp(self) -> str:
        return source_digest()

    def get_disambiguator(self) -> str:
        return "entry"


class _CacheLayout(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _AnnouncingCache(caching.FunctionCache):
    _impl_class = _CacheLayout
    on_miss: Callable[[], None]

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            self.on_miss()
        return compiled


class EntryPoint:
    """A kernel that Python calls. It releases the GIL, and each variant is compiled once per machine."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
        self._guard = threading.Lock()
        self._prepared: set[Any] = set()

    def prepare(self, variant: Any, arguments: tuple[Any, ...], announce: Callable[[], None]) -> None:
        """Load the code for these argument types, or call `announce` and compile it.

        `variant` names the types. Of many processes that start together, one compiles and the rest wait.
        """
        with self._guard:
            if variant in self._prepared:
                return
            cache = self._dispatcher._cache = _AnnouncingCache(self._function)
            cache.on_miss = announce
            with contextlib.ExitStack() as stack:
                # Some cluster file systems have no locks. Then every process compiles for itself.
                with contextlib.suppress(OSError, NotImplementedError):
                    stack.enter_context(
                        filelock.FileLock(cache_directory() / f"{self._function.__name__}.lock")
                    )
                self._dispatcher.compile(tuple(numba.typeof(argument) for argument in arguments))
            self._prepared.add(variant)

    def __call__(self, *arguments: Any) -> Any:
        return self._dispatcher(*arguments)
