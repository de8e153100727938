"""Progress of long work: a bar on a terminal, and sparse plain lines anywhere else."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import warnings
from collections.abc import Callable
from time import monotonic
from typing import Any, TextIO

from tqdm import tqdm

from qmcforce.errors import InputError, QMCWarning
from qmcforce.runtime.locks import FileLock

# Plain lines thin out as a phase goes on, so that a job of days leaves a log one can read.
_SHORTEST_GAP_SECONDS = 10.0
_LONGEST_GAP_SECONDS = 600.0
_GAP_PER_ELAPSED = 0.25


class LogFile:
    """Appends to a file. If that fails it goes on, and says so once: to `tell`, or by a warning."""

    def __init__(self, path: str | os.PathLike[str], tell: Callable[[str], None] | None = None) -> None:
        self._name, self._path = os.fspath(path), os.path.abspath(path)
        self._tell, self._has_failed = tell, False
        FileLock.guarding(path).check_free()
        try:
            open(self._path, "a").close()
        except OSError as error:
            raise InputError(f"cannot write the log {path}: {error.strerror}") from None

    def write(self, text: str) -> int:
        try:
            # Opened each time, so that many calculators can share a log and none holds it open.
            with open(self._path, "a", encoding="utf-8", errors="backslashreplace") as file:
                file.write(text)
        except OSError as error:
            if not self._has_failed:
                self._has_failed = True
                message = f"the log {self._name} is incomplete, but the run goes on: {error.strerror}"
                self._tell(message) if self._tell else warnings.warn(message, QMCWarning, stacklevel=1)
        return len(text)

    def flush(self) -> None:
        """Nothing is ever held back."""

    def isatty(self) -> bool:
        return False


class Progress:
    """Reports to `log`: None (silent), a stream, a path to append to, or "-" for standard output.

    A log that stops taking text (a closed pipe, a full disk) never ends the calculation.
    """

    def __init__(self, log: str | os.PathLike[str] | TextIO | None = None) -> None:
        self._stream: Any = None
        if log == "-":
            self._stream = sys.stdout
        elif isinstance(log, str | os.PathLike):
            self._stream = LogFile(log)
        elif log is None or hasattr(log, "write"):
            self._stream = log
        else:
            raise InputError(f"log must be a path, a stream or None, not {log!r}")
        self._on_terminal = hasattr(self._stream, "isatty") and self._stream.isatty()
        self._bar: tqdm | None = None
        self._phase: str | None = None
        self._status = ""
        self._started = self._last_line = monotonic()

    def phase(self, name: str) -> None:
        """End the current phase, if any, and begin another."""
        self.close()
        self._phase, self._status = name, ""
        self._started = self._last_line = monotonic()
        if not self._on_terminal:
            self._write(f"{name} ...")
            return
        with contextlib.suppress(OSError, ValueError):
            self._bar = tqdm(
                desc=name,
                total=1.0,
                file=self._stream,
                leave=False,
                # tqdm would draw nothing on a terminal that reports no size, as in a container.
                ncols=self._terminal_width() - 1,
                nrows=24,
                miniters=0,
                bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
            )

    def update(self, fraction: float | None, status: str = "") -> None:
        """`fraction` of the phase is done; it may fall as estimates improve, and is None if unknown."""
        if self._phase is None:
            return
        self._status = status
        done = 0.0 if fraction is None or math.isnan(fraction) else min(max(float(fraction), 0.0), 1.0)
        now = monotonic()
        elapsed = now - self._started
        time_left = f"{tqdm.format_interval(elapsed * (1 - done) / done)} left" if done > 1e-9 else ""
        gap = min(max(_GAP_PER_ELAPSED * elapsed, _SHORTEST_GAP_SECONDS), _LONGEST_GAP_SECONDS)
        if self._bar is not None:
            with contextlib.suppress(OSError, ValueError):
                self._bar.set_postfix_str(_joined(time_left, status), refresh=False)
                self._bar.n = done
                self._bar.update(0)  # redraws, at most ten times a second
        elif now - self._last_line >= gap:
            self._last_line = now
            self._write(f"{self._phase}: {_joined(f'{done:.0%}' if done else '', status, time_left)}")

    def note(self, text: str) -> None:
        """A line that stays in the log."""
        if self._bar is None:
            self._write(text)
            return
        with contextlib.suppress(OSError, ValueError):
            self._bar.clear()
            self._write(text)
            self._bar.refresh()

    def compiling(self) -> None:
        self.note("Compiling the kernels for this machine. This happens once and takes about half a minute.")

    def close(self) -> None:
        """End the current phase with its duration and last status. Another phase may follow."""
        if self._bar is not None:
            with contextlib.suppress(OSError, ValueError):
                self._bar.close()
            self._bar = None
        if self._phase is not None:
            self._write(f"{self._phase}: {_joined(f'{monotonic() - self._started:.1f} s', self._status)}")
            self._phase = None

    def _terminal_width(self) -> int:
        with contextlib.suppress(OSError, AttributeError):
            return os.get_terminal_size(self._stream.fileno()).columns or 80
        return 80

    def _write(self, line: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            if self._stream is not None:
                self._stream.write(line + "\n")
                if hasattr(self._stream, "flush"):
                    self._stream.flush()


def _joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)
