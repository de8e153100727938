"""Quietening a calculator once a long run is under way."""

from __future__ import annotations

from typing import Any, TextIO


class MutableLog:
    """The calculator's log, which is welcome for the long first evaluation but not for every step."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.muted = False

    def write(self, text: str) -> None:
        if not self.muted:
            self._stream.write(text)

    def isatty(self) -> bool:
        return not self.muted and self._stream.isatty()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._stream, name)
