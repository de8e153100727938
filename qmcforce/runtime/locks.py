"""Locks between processes, also on different hosts and on file systems without `flock`.

A lock is a file that names its holder, who touches it every few seconds and removes it at the end. Where
`flock` works, that decides. It may be missing, or reach only this host, so the record is consulted too.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import socket
import threading
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from qmcforce.errors import InputError

HEARTBEAT_SECONDS = 3.0
EXPIRY_SECONDS = 60.0
# Of several who take over a dead holder's lock at once, the one whose record stands after this has it.
_SETTLING_SECONDS = 0.5
_POLL_SECONDS = 0.05
_LONGEST_NAME_BYTES = 240


class InUseError(InputError):
    """A live process holds the lock."""


class _Record(NamedTuple):
    pid: int
    host: str
    touched: float


class FileLock:
    """The lock file at `path`. Messages call what it guards `name`."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self._name = path, name
        self._descriptor: int | None = None
        self._released = threading.Event()
        self._heart: threading.Thread | None = None

    @classmethod
    def guarding(cls, file: str | os.PathLike[str]) -> FileLock:
        """The lock of a file, which is the same through any symbolic link to it."""
        target = Path(file).resolve()
        stem = os.fsdecode(os.fsencode(target.name)[:_LONGEST_NAME_BYTES])
        return cls(target.with_name(f".{stem}.lock"), os.fspath(file))

    def __enter__(self) -> FileLock:
        self.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def acquire(self) -> None:
        """Take the lock, or raise InUseError. It waits only to see whether another host's holder lives."""
        while self._descriptor is None:
            try:
                descriptor, is_new = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
            except FileExistsError:
                descriptor, is_new = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666), False
            try:
                if self._claim(descriptor, is_new):
                    self._descriptor = descriptor
            finally:
                if self._descriptor is None:
                    os.close(descriptor)
        self._released.clear()
        self._heart = threading.Thread(target=self._beat, args=(self._descriptor,), daemon=True)
        self._heart.start()

    def release(self) -> None:
        if self._descriptor is None:
            return
        self._released.set()
        if self._heart is not None:
            self._heart.join()
        with contextlib.suppress(OSError):
            # If this process was suspended for long, the lock may be another's by now.
            if self._is_at_path(self._descriptor) and self._names_nobody_else():
                self.path.unlink()
        descriptor, self._descriptor = self._descriptor, None
        with contextlib.suppress(OSError):
            os.close(descriptor)

    def check_free(self) -> None:
        """Raise InUseError if the lock is held. Nothing is created or changed."""
        with contextlib.suppress(OSError), self.path.open("rb") as file:
            self._refuse_if_alive(self._flock(file.fileno(), fcntl.LOCK_SH))

    def _claim(self, descriptor: int, is_new: bool) -> bool:
        has_flock = self._flock(descriptor, fcntl.LOCK_EX)
        is_certain = is_new or self._refuse_if_alive(has_flock)
        if not self._is_at_path(descriptor):  # its holder has removed it meanwhile
            return False
        with contextlib.suppress(OSError):  # on a full disk, the heartbeat alone must do
            record = f"{os.getpid()}\n{socket.gethostname()}\n".encode()
            os.pwrite(descriptor, record, 0)
            os.ftruncate(descriptor, len(record))
            os.fsync(descriptor)
        if is_certain:
            return True
        time.sleep(_SETTLING_SECONDS)
        return self._is_at_path(descriptor) and self._names_nobody_else()

    def _flock(self, descriptor: int, mode: int) -> bool:
        """Whether the file system has `flock`."""
        for _ in range(3):  # `check_free` holds it for an instant
            try:
                fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(_POLL_SECONDS)
            except OSError:  # ENOSYS, ENOLCK, EOPNOTSUPP, and drivers' own numbers
                return False
            else:
                return True
        raise self._refusal(self._record())

    def _refuse_if_alive(self, has_flock: bool) -> bool:
        """Returns whether `flock` alone has decided, in which case nobody else can be taking over."""
        record = self._record()
        if record is None or (has_flock and record.host in ("", socket.gethostname())):
            return has_flock
        if _is_running(record) if record.host == socket.gethostname() else self._is_beating(record):
            raise self._refusal(self._record())
        return False

    def _is_beating(self, record: _Record) -> bool:
        """Watch until the next heartbeat, or until the last one has expired."""
        deadline = time.monotonic() + EXPIRY_SECONDS - max(time.time() - record.touched, 0)
        while time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            if (now := self._record()) != record:
                return now is not None
        return False

    def _record(self) -> _Record | None:
        """Opened anew each time, which makes a network file system look past its cache."""
        try:
            with self.path.open("rb") as file:
                lines = file.read(1024).decode(errors="replace").splitlines()
                touched = os.fstat(file.fileno()).st_mtime
        except FileNotFoundError:
            return None
        if len(lines) < 2 or not lines[0].isdecimal():
            return _Record(0, "", touched)
        return _Record(int(lines[0]), lines[1], touched)

    def _names_nobody_else(self) -> bool:
        record = self._record()
        return record is not None and record[:2] in ((os.getpid(), socket.gethostname()), (0, ""))

    def _is_at_path(self, descriptor: int) -> bool:
        try:
            return os.path.samestat(os.fstat(descriptor), self.path.stat())
        except FileNotFoundError:
            return False

    def _refusal(self, record: _Record | None) -> InUseError:
        holder = f"process {record.pid} on {record.host}" if record and record.host else "an unknown process"
        return InUseError(
            f"another run is writing {self._name}: {holder} holds the lock {self.path}; "
            "wait for it, or choose another name"
        )

    def _beat(self, descriptor: int) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(descriptor)


def _is_running(record: _Record) -> bool:
    try:
        process = psutil.Process(record.pid)
        # A process that began well after the last heartbeat has only inherited the number.
        is_same = process.create_time() < record.touched + EXPIRY_SECONDS
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.AccessDenied:
        return True
    except (psutil.NoSuchProcess, OverflowError):
        return False
