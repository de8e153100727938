"""Stopping between steps when asked to."""

from __future__ import annotations

import signal
import threading
from typing import Any

from qmcforce.runtime.parallel import Team

_STOPS = (signal.SIGINT, signal.SIGTERM)


class StopRequest:
    """While active, the first SIGTERM or Ctrl-C is only noted. A second acts as it normally would."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._received = 0
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> StopRequest:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._note) for number in _STOPS}
        return self

    def __exit__(self, *_: object) -> None:
        self._restore()

    def agreed(self) -> int:
        """The signal that any rank has received, or 0. All ranks must ask together."""
        return max(self._team.gather(self._received))

    def _note(self, number: int, _: object) -> None:
        self._received = number
        self._restore()

    def _restore(self) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
