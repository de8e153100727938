"""Windows on several threads, and how far they have come."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pyscf import lib

from qmcforce.runtime.progress import Progress

T = TypeVar("T")


class _Abandoned(Exception):
    """Another thread has failed, or the user has interrupted."""


class WindowProgress(Progress):
    """A window can take minutes, so its own part is added to what the stopping rule last reported."""

    def __init__(self, shown: Progress) -> None:
        super().__init__()
        self._shown, self._fraction, self._windows, self._per_window = shown, 0.0, 0, 0.0

    def begin(self, name: str, windows: int) -> None:
        self._shown.phase(name)
        self._fraction, self._status, self._windows, self._per_window = 0.0, "", 0, 1 / windows

    def update(self, fraction: float | None, status: str = "") -> None:
        self._fraction, self._status = fraction or 0.0, status
        if self._windows:
            self._per_window = self._fraction / self._windows
        self._shown.update(fraction, status)

    def within(self, share: float) -> None:
        self._shown.update(self._fraction + share * self._per_window, self._status)

    def next_window(self) -> None:
        self._fraction += self._per_window
        self._windows += 1


def on_threads(
    work: Callable[[int, Callable[[], None]], T], threads: int, each: int, report: Callable[[int], None]
) -> list[T]:
    """`each` tasks on every thread. A task gets its index, and a function to call often.

    This thread takes the first share, and reports how many such calls it has made.
    """
    failed, calls = threading.Event(), itertools.count(1)

    def share(thread: int) -> list[T]:
        def tick() -> None:
            if failed.is_set():
                raise _Abandoned
            if thread == 0:
                report(next(calls))

        # OpenMP keeps a limit for each thread.
        with lib.with_omp_threads(1):
            return [work(thread * each + index, tick) for index in range(each)]

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(share, thread) for thread in range(1, threads)]
        try:
            return share(0) + [found for own in others for found in own.result()]
        except BaseException:
            failed.set()
            raise
