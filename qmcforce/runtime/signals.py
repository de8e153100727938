"""Stopping between steps when asked to."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from time import monotonic
from typing import Any

from qmcforce.runtime.parallel import Team

_STOPS = (signal.SIGINT, signal.SIGTERM)
# A scheduler signals every process of a job, and the MPI launcher passes its own signal on as well.
_ECHO_SECONDS = 2.0


class StopRequest:
    """While active, the first SIGTERM or Ctrl-C is only noted. A second acts as it normally would."""

    def __init__(self, team: Team) -> None:
        self._team = team
        # The signal that this rank has received, or 0.
        self.received = 0
        self._received_at = 0.0
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> StopRequest:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._note) for number in _STOPS}
        return self

    def __exit__(self, *_: object) -> None:
        self._restore()

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """For long work during which there is nothing to save."""
        self._restore()
        try:
            yield
        finally:
            self.__enter__()

    def agreed(self) -> int:
        """The signal that any rank has received, or 0. All ranks must ask together."""
        return max(self._team.gather(self.received))

    def _note(self, number: int, _: object) -> None:
        if not self.received:
            self.received, self._received_at = number, monotonic()
        elif number != signal.SIGTERM or monotonic() - self._received_at > _ECHO_SECONDS:
            self._restore()
            signal.raise_signal(number)

    def _restore(self) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
