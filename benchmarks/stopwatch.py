"""The time that is spent in some functions."""

import contextlib
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock


class _Timed:
    """Stands in for a function, a method or an entry point."""

    def __init__(self, function: Callable[..., Any], watch: SimpleNamespace) -> None:
        self._function, self._watch = function, watch

    def __get__(self, instance: Any, owner: type) -> Callable[..., Any]:
        return _Timed(self._function.__get__(instance, owner), self._watch)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        try:
            return self._function(*arguments, **keywords)
        finally:
            self._watch.seconds += time.perf_counter() - started


@contextlib.contextmanager
def stopwatch(*places: tuple[Any, str]) -> Iterator[SimpleNamespace]:
    """Its `seconds` sum the calls of these attributes of classes or modules, which must not nest."""
    watch = SimpleNamespace(seconds=0.0)
    with contextlib.ExitStack() as stack:
        for owner, name in places:
            stack.enter_context(mock.patch.object(owner, name, _Timed(getattr(owner, name), watch)))
        yield watch
