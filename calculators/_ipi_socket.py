"""A byte stream to an i-PI server, on which every fault becomes a RunError."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from qmcforce.errors import InputError, RunError

_RETRY_SECONDS = 0.1
_READ_AHEAD_SECONDS = 1.0
_LONGEST_UNIX_PATH = 103  # bytes; the smaller of the limits of Linux and macOS
# A host that loses power closes nothing. These probes notice it within about two minutes.
_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}


@dataclass(frozen=True)
class Address:
    """The path of a UNIX socket, or a host if there is a port."""

    name: str
    port: int | None = None

    @classmethod
    def create(cls, unix: str | None, host: str | None, port: int | None, sockets_prefix: str) -> Address:
        if unix is not None:
            if host is not None or port is not None:
                raise InputError("give either a UNIX socket name or a host and port, not both")
            if not isinstance(unix, str) or not unix:
                raise InputError(f"unix must be the <address> in i-PI's input, not {unix!r}")
            path = sockets_prefix + unix
            if len(os.fsencode(path)) > _LONGEST_UNIX_PATH:
                raise InputError(f"the socket path {path} is longer than {_LONGEST_UNIX_PATH} bytes")
            return cls(path)
        if not host or port is None:
            raise InputError("say where i-PI listens: give a UNIX socket name, or both a host and a port")
        if isinstance(port, bool) or not isinstance(port, int) or not 0 < port < 65536:
            raise InputError(f"port must be a whole number from 1 to 65535, not {port!r}")
        return cls(host, port)

    def __str__(self) -> str:
        return self.name if self.port is None else f"{self.name}:{self.port}"


class SocketStream:
    """A connected socket. `timeout` bounds every pause inside a message, in seconds.

    It reads ahead. A socket that is closed with unread bytes resets the connection, and a reset ends
    the polling thread of i-PI 3.3, whose run then hangs instead of passing the bead to another client.
    """

    def __init__(self, address: Address, connection: socket.socket, timeout: float) -> None:
        self.address = address
        self._timeout = timeout
        self._socket = connection
        self._buffer = bytearray()

    def close(self) -> None:
        deadline = time.monotonic() + _READ_AHEAD_SECONDS
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
            while time.monotonic() < deadline and self._read_more(_RETRY_SECONDS):
                self._buffer.clear()
        self._socket.close()

    def read_ahead(self, size: int) -> None:
        """Take in `size` bytes that are about to come, in case this process is killed meanwhile."""
        with suppress(OSError):
            while len(self._buffer) < size and self._read_more(min(_READ_AHEAD_SECONDS, self._timeout)):
                pass

    def await_message(self, seconds: float) -> bool:
        """Whether a message starts in that time. If not, i-PI may be waiting for a slower client."""
        try:
            if self._buffer or self._read_more(seconds):
                return True
        except OSError as error:
            # A dead host is a TimeoutError too, but one with a number.
            if isinstance(error, TimeoutError) and error.errno is None:
                return False
        raise RunError(
            f"the i-PI server at {self.address} vanished without saying EXIT: see its log for the cause"
        )

    def receive(self, size: int, what: str) -> bytes:
        while len(self._buffer) < size:
            try:
                if self._read_more(self._timeout):
                    continue
                cause = "the connection closed"
            except TimeoutError:
                cause = f"nothing more came for {self._timeout:g} s"
            except OSError as error:
                cause = str(error)
            raise RunError(f"a message from i-PI at {self.address} was cut short in {what}: {cause}")
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data

    def _read_more(self, timeout: float) -> bool:
        self._socket.settimeout(timeout)
        part = self._socket.recv(1 << 16)
        self._buffer += part
        return bool(part)

    def send(self, data: bytes) -> None:
        self._socket.settimeout(self._timeout)
        try:
            self._socket.sendall(data)
        except ConnectionError:
            # i-PI says EXIT and hangs up even while we compute. The next read tells that from a crash.
            pass
        except OSError as error:
            raise RunError(f"could not send to i-PI at {self.address}: {error}") from None


def connect_when_up(
    address: Address, wait: float, timeout: float, give_up: Callable[[], object]
) -> SocketStream | None:
    """None if `give_up` says so before the server is up."""
    deadline = time.monotonic() + wait
    while not give_up():
        try:
            connection = _connect(address, min(timeout, max(deadline - time.monotonic(), 1.0)))
            return SocketStream(address, connection, timeout)
        except (socket.gaierror, UnicodeError) as error:
            raise InputError(f"cannot find the host {address.name!r}: {error}") from None
        except PermissionError:
            raise InputError(f"no permission to connect to {address}") from None
        except OSError as error:
            if time.monotonic() >= deadline:
                raise RunError(
                    f"no i-PI server answered at {address} within {wait:g} s ({error.strerror or error}): "
                    "check that it runs, and the address in its <ffsocket>"
                ) from None
        time.sleep(_RETRY_SECONDS)
    return None


def _connect(address: Address, timeout: float) -> socket.socket:
    if address.port is None:
        connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        connection.settimeout(timeout)
        try:
            connection.connect(address.name)
        except OSError:
            connection.close()
            raise
        return connection
    connection = socket.create_connection((address.name, address.port), timeout)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _KEEPALIVE.items():
        if hasattr(socket, option):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
    return connection
