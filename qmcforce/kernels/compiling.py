"""How kernels are compiled."""

from __future__ import annotations

import contextlib
import gc
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from qmcforce.kernels.cache import MachineCodeCache
from qmcforce.kernels.linking import EntryCompiler, LinkOnlyCompiler
from qmcforce.kernels.sources import remember_sources
from qmcforce.runtime.locks import FileLock, InUseError

# No kernel allocates, so reference counting is switched off.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = {"no_cpython_wrapper": True, "pipeline_class": LinkOnlyCompiler}
# A process that holds the lock for longer is taken to be stuck.
_PATIENCE_SECONDS = 600.0
_RETRY_SECONDS = 0.1


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    remember_sources(function.__module__)
    return numba.njit(function, **options, **_OPTIONS)


def chooser(declaration: Callable[..., Any]) -> Callable[[Any], Any]:
    """Register a function that, given the types of a call to `declaration`, returns the code for them."""
    return overload(declaration, jit_options={"forceinline": True, "_nrt": False, **_INNER}, strict=False)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return _compiled(function, **_INNER)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small function into each of its callers."""
    return _compiled(function, forceinline=True, **_INNER)


class EntryPoint:
    """A kernel that Python calls. It releases the GIL, and each variant is compiled once per machine."""

    def __init__(self, function: Callable[..., Any]) -> None:
        dispatcher = self._dispatcher = _compiled(function, nogil=True, pipeline_class=EntryCompiler)
        self._cache = dispatcher._cache = MachineCodeCache(function, dispatcher.targetctx)
        # A call with unprepared types must take its turn too.
        self._load_or_compile, dispatcher.compile = dispatcher.compile, self._compile_in_turn
        self._prepared: set[Hashable] = set()

    def prepare(self, variant: Hashable, arguments: tuple[Any, ...], announce: Callable[[], None]) -> None:
        """Load the code for these argument types, which `variant` names. `announce` warns of a long wait."""
        if variant not in self._prepared:
            self._compile_in_turn(tuple(map(numba.typeof, arguments)), announce)
            self._prepared.add(variant)

    def __call__(self, *arguments: Any) -> Any:
        return self._dispatcher(*arguments)

    def _compile_in_turn(
        self, signature: tuple[Any, ...], announce: Callable[[], None] = lambda: None
    ) -> Any:
        """Of the processes that lack one variant, one compiles and the rest wait. No other process waits."""
        with contextlib.ExitStack() as stack:
            if (
                signature not in self._dispatcher.overloads
                and not (path := self._cache.path(signature)).exists()
            ):
                announce()
                stack.enter_context(_collecting_rarely())
                _await_turn(path, stack)
            return self._load_or_compile(signature)


def _await_turn(code: Path, stack: contextlib.ExitStack) -> None:
    """Until `code` is there, or its lock is on `stack`. Without the lock, a process compiles for itself."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with contextlib.suppress(OSError):
        while not code.exists() and time.monotonic() < deadline:
            try:
                stack.enter_context(FileLock(code.with_suffix(".lock"), code.name))
                return
            except InUseError:
                time.sleep(_RETRY_SECONDS)


@contextlib.contextmanager
def _collecting_rarely() -> Iterator[None]:
    """The compiler makes millions of lasting objects, which the garbage collector would go through often."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000, 20, 100)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
