import contextlib
import errno
import os

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.store import run_layout, run_writer
from qmcforce.store.run_reader import iterate_frames, read_run
from qmcforce.store.run_writer import RunWriter
from qmcforce.store.tree import save_tree
from support.small_disk import small_disk


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def frame(step):
    return {"step": step, "positions": np.full((2, 3), float(step))}


def fill(writer, steps, every=1):
    for step in steps:
        writer.append(frame(step))
        if step % every == 0:
            writer.checkpoint({"step": step})


@pytest.fixture
def finished(path):
    with RunWriter(path) as writer:
        writer.create({"title": "a test"})
        fill(writer, range(3))
    return path


def test_frames_can_be_read_at_any_time_and_by_plain_hdf5_at_the_end(path):
    with RunWriter(path) as writer:
        writer.create({"title": "a test"})
        assert read_run(path).frame_count == 0
        fill(writer, range(300), every=100)
        assert list(read_run(path).frames["step"]) == list(range(300))
    with h5py.File(path) as file:
        assert np.array_equal(file["frames/positions"][:, 0, 0], np.arange(300))
    assert [row["step"] for row in iterate_frames(path)] == list(range(300))


NUMBERS = st.integers(-(2**40), 2**40) | st.floats(allow_nan=False)
TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"))


@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.lists(st.fixed_dictionaries({}, optional={"a/b": NUMBERS, "note": TEXT}), min_size=1, max_size=5))
def test_quantities_may_come_go_and_widen(tmp_path_factory, frames):
    path = tmp_path_factory.mktemp("run") / "run.h5"
    with RunWriter(path) as writer:
        writer.create({})
        for step, values in enumerate(frames):
            writer.append(values | {"step": step})
    for values, row in zip(frames, iterate_frames(path), strict=True):
        assert {name: row[name] for name in values} == values
        assert "note" in values or row.get("note", "") == ""


def test_bytes_written_per_frame_do_not_grow(path, monkeypatch):
    written, pwrite = [0], os.pwrite

    def counted(descriptor, data, offset):
        written[0] += len(data)
        return pwrite(descriptor, data, offset)

    monkeypatch.setattr(os, "pwrite", counted)
    with RunWriter(path) as writer:
        writer.create({})
        for step in range(2100):
            writer.append(frame(step))
        # A frame of 56 bytes and its checksum are stored twice. They are written once, counted, and copied
        # at most twice on average. Each of the 8 files that it takes has under 16 kB of records.
        assert written[0] <= 2100 * (3 * 2 * (56 + 8) + 8) + 8 * 2**14


class Death(BaseException):
    pass


def test_dying_half_way_through_any_write_leaves_a_file_that_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(run_writer, "_FIRST_ROWS", 2)
    write, survived, fatal = run_writer._write, False, 0
    while not survived:
        fatal += 1
        path, calls = tmp_path / f"{fatal}.h5", iter(range(1, 1000))

        def torn(file, offset, data, calls=calls, fatal=fatal):
            if next(calls) == fatal:
                # Eight aligned bytes reach the page cache whole.
                write(file, offset, data[: len(data) // 16 * 8])
                raise Death
            write(file, offset, data)

        with monkeypatch.context() as patch, contextlib.suppress(Death):
            patch.setattr(run_writer, "_write", torn)
            doomed = RunWriter(path)
            doomed.create({})
            fill(doomed, range(4))
            survived = True
        # This is all that the system does for a dead process. `close` would write a tidy file.
        if doomed._file is not None:
            doomed._file.close()
        doomed._lock.release()
        if path.exists():
            with RunWriter(path) as writer:
                state = writer.load()
                assert (state["step"] + 1 if state else 0) >= writer.frame_count - 1
                writer.rewind()
                fill(writer, range(writer.frame_count, 4), every=9)
            assert list(read_run(path).frames["positions"][:, 1, 2]) == [0, 1, 2, 3]
    assert fatal > 20


def test_a_second_writer_is_refused_under_any_name(finished, tmp_path):
    (tmp_path / "link.h5").symlink_to(finished)
    with RunWriter(finished):
        for name in (finished, tmp_path / "link.h5"):
            with pytest.raises(InputError, match="another run is writing"):
                RunWriter(name)
    RunWriter(finished).close()


def test_no_room_to_grow_keeps_every_frame(path):
    with pytest.raises(RunError, match="frames are kept"), RunWriter(path) as writer:
        writer.create({})
        with small_disk(200_000):
            fill(writer, range(10_000), every=500)
    assert list(read_run(path).frames["step"]) == list(range(writer.frame_count))
    assert writer.frame_count >= 64
    assert not list(path.parent.glob(".*.part"))


def test_a_full_disk_keeps_every_frame_and_the_checkpoint(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    with pytest.raises(RunError, match="No space left"), RunWriter(path) as writer:
        writer.create({})
        fill(writer, range(3))
        monkeypatch.setattr(os, "pwrite", full)
        fill(writer, [3])
    with RunWriter(path) as writer:
        assert (writer.load(), writer.frame_count) == ({"step": 2}, 3)


def truncate(path):
    os.truncate(path, path.stat().st_size - 100)


def make_newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = run_layout.FORMAT_VERSION + 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (truncate, "truncated"),
        (make_newer, "upgrade qmcforce"),
        (lambda path: path.write_text("3\n"), "not HDF5"),
        (lambda path: save_tree(path, "qmcforce-wavefunction", 1, {}), "is a qmcforce-wavefunction file"),
    ],
)
def test_an_unfit_file_is_named_and_left_alone(finished, spoil, message):
    spoil(finished)
    before = finished.read_bytes()
    with pytest.raises(InputError, match=message):
        read_run(finished)
    with pytest.raises(InputError, match=message), RunWriter(finished) as writer:
        writer.load()
    assert finished.read_bytes() == before


def test_frames_are_not_thrown_away_with_a_damaged_checkpoint(finished):
    with h5py.File(finished, "r+") as file:
        file["checkpoints/0"][100] ^= 1
    with pytest.warns(QMCWarning, match="no checkpoint"), RunWriter(finished) as writer:
        assert (writer.load(), writer.fallback["step"]) == (None, 2)
        writer.rewind()
    assert read_run(finished).frame_count == 3
