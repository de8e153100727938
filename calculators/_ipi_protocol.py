"""The client's side of i-PI's messages. Atomic units and lattice vectors in columns end here."""

from __future__ import annotations

import json
import re
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from qmcforce.calculators._ipi_socket import SocketStream
from qmcforce.errors import InputError, RunError

_HEADER_BYTES = 12
_LONGEST_INIT = 1 << 20
_BATCH_TOKEN = re.compile(rb"(?:^|,)\s*batch_size\s*:\s*(\d{1,6})\s*$")
_SHARED_MEMORY_MARK = b"ipi_shm_"


@dataclass(frozen=True)
class Geometry:
    """One bead: `cell` (3, 3) with lattice vectors in rows and `positions` (N, 3), in Å."""

    bead: int
    cell: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True)
class Answer:
    """`energy` and `virial` (3, 3) in eV, `forces` (N, 3) in eV/Å, and `extras` to be sent as they are."""

    energy: float
    forces: np.ndarray
    virial: np.ndarray
    extras: dict[str, Any]


class Conversation:
    """Turns i-PI's messages into requests, and answers into messages."""

    def __init__(self, stream: SocketStream, atom_count: int) -> None:
        self._stream = stream
        self._atom_count = atom_count
        self._state = b"NEEDINIT"
        self._bead = 0
        self._batch_size = 1
        self._reply = b""

    @property
    def owes_answer(self) -> bool:
        return self._state == b"HAVEDATA"

    def next_request(self, seconds: float) -> list[Geometry] | None:
        """Deliver the last answer, and return the next geometries, or None when i-PI says EXIT.

        The list is empty if no request has come in about that many seconds.
        """
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and self._stream.await_message(seconds):
            header = self._stream.receive(_HEADER_BYTES, "its header").rstrip()
            if header == b"EXIT":
                return None
            if header == b"STATUS":
                self._stream.send(self._state.ljust(_HEADER_BYTES))
            elif header == b"INIT":
                self._expect(header, b"NEEDINIT")
                self._read_init()
                self._state = b"READY"
            elif header == b"POSDATA":
                self._expect(header, b"READY")
                geometries = self._read_geometries()
                self._stream.read_ahead(_HEADER_BYTES)  # GETFORCE or STATUS follows at once
                return geometries
            elif header == b"GETFORCE":
                self._expect(header, b"HAVEDATA")
                self._stream.send(self._reply)
                # Only INIT names the bead, so ask for it before every request.
                self._state = b"NEEDINIT"
            else:
                raise RunError(
                    f"unknown header {header!r} from {self._stream.address}: is that an i-PI server?"
                )
        return []

    def answer(self, answers: list[Answer]) -> None:
        """Hold one answer per geometry of the last request until i-PI asks for them."""
        answers = answers + answers[-1:] * (self._batch_size - len(answers))
        parts = [
            b"FORCEREADY".ljust(_HEADER_BYTES),
            _floats([answer.energy for answer in answers], Hartree),
            np.int32(self._atom_count).tobytes(),
            _floats([answer.forces for answer in answers], Hartree / Bohr),
            _floats([answer.virial for answer in answers], Hartree),
        ]
        for answer in answers:
            text = json.dumps(answer.extras).encode()
            parts += [np.int32(len(text)).tobytes(), text]
        self._reply = b"".join(parts)
        self._state = b"HAVEDATA"

    def _expect(self, header: bytes, state: bytes) -> None:
        if self._state != state:
            raise RunError(
                f"i-PI sent {header.decode()} out of order, while the client was in {self._state.decode()}"
            )

    def _read_init(self) -> None:
        self._bead, length = np.frombuffer(self._stream.receive(8, "INIT"), np.int32).tolist()
        if not 0 <= length <= _LONGEST_INIT:
            raise RunError(f"i-PI sent a corrupt INIT, with a text of {length} bytes")
        token = _BATCH_TOKEN.search(self._stream.receive(length, "INIT"))
        self._batch_size = max(int(token[1]), 1) if token else 1

    def _read_geometries(self) -> list[Geometry]:
        count = self._batch_size
        # Shared-memory mode is not announced. Its first POSDATA holds two integers and a segment's name.
        start = self._stream.receive(16, "POSDATA")
        if start[8:] == _SHARED_MEMORY_MARK:
            raise InputError("i-PI's <ffsocket mode='shm'> is not supported: use mode='unix' or 'inet'")
        head = start + self._stream.receive(144 * count + 4 - len(start), "POSDATA")
        # The atom count follows a single cell, but precedes the cells of a batch.
        matrices, atom_bytes = (head[:-4], head[-4:]) if count == 1 else (head[4:], head[:4])
        atom_count = int(np.frombuffer(atom_bytes, np.int32)[0])
        if atom_count != self._atom_count:
            raise InputError(
                f"i-PI sent {atom_count} atoms, but the structure has {self._atom_count}: "
                "give the client the same atoms as i-PI, in the same order"
            )
        cells = np.frombuffer(matrices).reshape(count, 2, 3, 3)[:, 0].transpose(0, 2, 1) * Bohr
        coordinates = self._stream.receive(24 * atom_count * count, "POSDATA")
        positions = np.frombuffer(coordinates).reshape(count, atom_count, 3) * Bohr
        if not (np.isfinite(cells).all() and np.isfinite(positions).all()):
            raise RunError("i-PI sent positions or a cell that are not finite: its run has blown up")
        # A short batch is padded with copies of its last geometry.
        while count > 1 and all(np.array_equal(x[count - 1], x[count - 2]) for x in (cells, positions)):
            count -= 1
        # A batch names only its first bead, and i-PI queues beads in order. Where that guess is wrong
        # a calculator starts from another bead's wavefunction, which costs time only.
        return [Geometry(self._bead + index, cells[index], positions[index]) for index in range(count)]


def _floats(values: list[Any], unit: float) -> bytes:
    return (np.array(values, dtype=np.float64) / unit).tobytes()
