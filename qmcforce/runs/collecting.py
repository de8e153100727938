"""Bringing the results of all ranks to the root, which computes a share itself."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from qmcforce.runtime.parallel import Team

T = TypeVar("T")

_TAG = 1
_POLL_SECONDS = 0.02


def collect(own: Iterable[T], record: Callable[[T], None] | None, total: int, team: Team) -> None:
    """Call the root's `record` on each of the `total` items that the ranks' `own` yield between them.

    A thread of the root receives, so that no rank waits for another's slow item. `record` must therefore
    be safe in two threads, and `own` must not communicate. The other ranks pass None for it.
    """
    if record is None:
        for item in own:
            team.comm.send(item, dest=0, tag=_TAG)
        return
    arrived = threading.Semaphore(0)
    finished = threading.Event()

    def receive() -> None:
        while team.size > 1 and not finished.is_set():
            if (message := team.comm.improbe(tag=_TAG)) is None:
                finished.wait(_POLL_SECONDS)  # a blocking receive would keep a core busy
            else:
                record(message.recv())
                arrived.release()

    with ThreadPoolExecutor(1) as pool:
        receiver = pool.submit(receive)

        def raise_its_error() -> None:
            if receiver.done():
                receiver.result()

        try:
            for item in own:
                record(item)
                total -= 1
                raise_its_error()
            for _ in range(total):
                while not arrived.acquire(timeout=_POLL_SECONDS):
                    raise_its_error()
        finally:
            finished.set()
