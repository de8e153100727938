"""Writing a run file, such that a kill at any moment leaves one that opens and resumes."""

from __future__ import annotations

import contextlib
import io
import os
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np
from filelock import FileLock, Timeout

from qmcforce.errors import InputError, RunError
from qmcforce.runtime.files import replacing, writable_target
from qmcforce.store import run_layout
from qmcforce.store.run_layout import SLOTS, WORD, Checkpoint, Column, RunLayout, column_path
from qmcforce.store.tree import Tree, read_tree, write_tree

_FIRST_ROWS = 64
_COPY_BYTES = 2**20


class RunWriter:
    """The one writer of a run file. It holds a lock until `close`; readers need none.

    Call `create` for a new file, or `load` and then `rewind` to continue one.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._name = os.fspath(path)
        self._path = writable_target(path)
        self._lock = FileLock(self._path.with_name(f".{self._path.name}.lock"))
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"another run is writing {path}; wait for it, or choose another name") from None
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        self.header: Tree = {}
        self.frame_count = 0
        self._file: io.FileIO | None = None
        self._layout = RunLayout({}, 0, (0, 0))
        self._offsets: dict[str, int] = {}
        self._checkpoint: Checkpoint | None = None
        self._newest_slot = 0

    def __enter__(self) -> RunWriter:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def exists(self) -> bool:
        return self._path.exists()

    def create(self, header: Tree) -> None:
        if self.exists():
            raise InputError(f"{self._name} exists; pass --resume to continue it, or choose another name")
        self.header = header
        with self._writing():
            self._rebuild(self._layout)

    def load(self) -> Tree | None:
        """Read the header, and return the newest whole checkpoint, if any. The file is not changed."""
        with run_layout.opened(self._name) as file:
            self.header = read_tree(file["header"])
            self.frame_count = int(file["frame_count"][0])
            self._layout, self._offsets = run_layout.survey(file)
            slots = [Checkpoint.unpacked(file[slot][()].tobytes()) for slot in SLOTS]
            if not 0 <= self.frame_count <= self._layout.rows:
                raise ValueError(f"it counts {self.frame_count} frames, with room for {self._layout.rows}")
            stored = [file[name] for name in self._offsets]
            if any(dataset.chunks or (dataset.size and not dataset.id.get_offset()) for dataset in stored):
                raise InputError(f"{self._name} has been repacked: it can be read, but not continued")
        whole = [found for found in slots if found and found.frames <= self.frame_count]
        if not whole:
            # The first checkpoint follows the first frame, so later frames prove that there was one.
            if self.frame_count > 1:
                raise InputError(f"{self._name} is damaged: its frames can be read, but no checkpoint can")
            return None
        self._checkpoint = max(whole)
        self._newest_slot = slots.index(self._checkpoint)
        with h5py.File(io.BytesIO(self._checkpoint.image), "r") as image:
            return read_tree(image)

    def rewind(self) -> None:
        """Drop the frames that are newer than the checkpoint, which the run is about to compute again."""
        with self._writing():
            self._file = io.FileIO(self._path, "r+")
            self._commit(self._checkpoint.frames if self._checkpoint else 0)

    def append(self, frame: Mapping[str, Any]) -> None:
        """Add a frame of numbers, arrays and strings. Frames may differ in which of them they have."""
        values = {name: _as_array(value) for name, value in frame.items()}
        columns = dict(self._layout.columns)
        for name, value in values.items():
            columns[name] = _column_for(name, value, columns.get(name))
        rows = self._layout.rows
        if self.frame_count == rows:
            rows = max(2 * rows, _FIRST_ROWS)
        with self._writing():
            if (columns, rows) != self._layout[:2]:
                self._rebuild(RunLayout(columns, rows, self._layout.slot_bytes))
            for name, column in columns.items():
                row = values[name].astype(column.dtype) if name in values else column.blank(1)
                offset = self._offsets[column_path(name)] + self.frame_count * column.row_bytes
                _write(self._open_file(), offset, row.tobytes())
            self._commit(self.frame_count + 1)

    def checkpoint(self, state: Tree) -> None:
        """Record the state after the last frame, in the slot that the last checkpoint is not in."""
        buffer = io.BytesIO()
        with h5py.File(buffer, "w", track_order=True) as image:
            write_tree(image, state)
        serial = self._checkpoint.serial + 1 if self._checkpoint else 1
        checkpoint = Checkpoint(serial, self.frame_count, buffer.getvalue())
        packed = checkpoint.packed()
        with self._writing():
            if len(packed) > min(self._layout.slot_bytes):
                room = 3 * len(packed) // 2
                self._rebuild(self._layout._replace(slot_bytes=(room, room)))
            file = self._open_file()
            # After a power cut, a checkpoint must not outlive the frames it counts.
            os.fsync(file.fileno())
            _write(file, self._offsets[SLOTS[1 - self._newest_slot]], packed)
        self._checkpoint, self._newest_slot = checkpoint, 1 - self._newest_slot

    def discard(self) -> None:
        """Remove the file if it has no frame, so that it does not stand in the way of a corrected command."""
        if self.frame_count == 0:
            self.remove()

    def remove(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
            self._path.unlink(missing_ok=True)

    def close(self) -> None:
        """Give back the spare room, if the disk allows the copy that takes, and release the lock."""
        try:
            if self._file is not None:
                size = len(self._checkpoint.packed()) if self._checkpoint else 0
                exact = RunLayout(self._layout.columns, self.frame_count, (size, 0))
                if exact != self._layout:
                    with contextlib.suppress(OSError):
                        self._rebuild(exact)
        finally:
            if self._file is not None:
                self._file.close()
                self._file = None
            self._lock.release()

    def _open_file(self) -> io.FileIO:
        assert self._file is not None, "create or rewind comes first"
        return self._file

    def _commit(self, frame_count: int) -> None:
        _write(self._open_file(), self._offsets["frame_count"], np.array(frame_count, dtype=WORD).tobytes())
        self.frame_count = frame_count

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            kept = (
                f"; its {self.frame_count} frames are kept, and --resume continues"
                if self.frame_count
                else ""
            )
            raise RunError(f"cannot write {self._name}: {cause}{kept}") from None

    def _rebuild(self, layout: RunLayout) -> None:
        """Move to a file with another layout. Sizes double, so the cost per frame stays bounded."""
        with contextlib.ExitStack() as unfinished:
            with replacing(self._path, sole_writer=True) as draft:
                run_layout.build(draft, self.header, layout)
                with h5py.File(draft, "r", locking=False) as built:
                    offsets = run_layout.survey(built)[1]
                file = unfinished.enter_context(io.FileIO(draft, "r+"))
                for name, column in layout.columns.items():
                    self._copy_column(name, column, file, offsets[column_path(name)])
                if self._checkpoint is not None:
                    _write(file, offsets[SLOTS[0]], self._checkpoint.packed())
                _write(file, offsets["frame_count"], np.array(self.frame_count, dtype=WORD).tobytes())
            unfinished.pop_all()
        previous, self._file = self._file, file
        self._layout, self._offsets, self._newest_slot = layout, offsets, 0
        if previous is not None:
            previous.close()

    def _copy_column(self, name: str, column: Column, destination: io.FileIO, offset: int) -> None:
        old = self._layout.columns.get(name)
        chunk = max(1, _COPY_BYTES // column.row_bytes)
        for first in range(0, self.frame_count, chunk):
            rows = min(chunk, self.frame_count - first)
            if old is None:
                values = column.blank(rows)
            else:
                start = self._offsets[column_path(name)] + first * old.row_bytes
                raw = os.pread(self._open_file().fileno(), rows * old.row_bytes, start)
                values = np.frombuffer(raw, old.dtype).astype(column.dtype)
            _write(destination, offset + first * column.row_bytes, values.tobytes())


def _write(file: io.FileIO, offset: int, data: bytes) -> None:
    remaining = memoryview(data)
    while remaining:
        written = os.pwrite(file.fileno(), remaining, offset)
        remaining, offset = remaining[written:], offset + written


def _as_array(value: Any) -> np.ndarray:
    return np.asarray(value.encode("utf-8", "replace") if isinstance(value, str) else value)


def _column_for(name: str, value: np.ndarray, present: Column | None) -> Column:
    """The column that holds `value` as well as all that `present` does."""
    is_text = value.dtype.kind == "S"
    if value.dtype.kind not in "biufS" or value.size == 0:
        raise TypeError(f"a frame holds real numbers and text, but {name} is {value!r}")
    if present is not None and (present.shape != value.shape or is_text != (present.dtype.kind == "S")):
        raise RunError(f"{name} changed its shape or type between frames, which a run file cannot hold")
    if is_text:
        fits = present is not None and present.dtype.itemsize >= value.dtype.itemsize
        return present if present and fits else Column(np.dtype(f"S{2 * value.dtype.itemsize}"), value.shape)
    if value.dtype.kind == "f" or (present is not None and present.dtype.kind == "f"):
        return Column(np.dtype("<f8"), value.shape)
    return Column(WORD, value.shape)
