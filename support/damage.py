"""Damaging a run file one block at a time, and judging what the commands make of it."""

import contextlib
import io
import os
import warnings
from pathlib import Path
from unittest import mock

import h5py
from ase.io import write

from qmcforce.cli.main import main
from qmcforce.store.run_reader import iterate_frames
from qmcforce.store.run_writer import RunWriter
from support import model_command, model_labels

BLOCK = 4096
# Each kind of run, with the model that stands in for QMC.
KINDS = dict.fromkeys(model_command.COMMANDS, model_command.model) | {"label": model_labels.Labeller}


def zeroed(data):
    return bytes(len(data))


def flipped(data):
    return bytes(byte ^ 0xFF for byte in data)


def spoil(path, start, size, how):
    with open(path, "r+b") as file:
        file.seek(start)
        data = how(file.read(size))
        file.seek(start)
        file.write(data)


def spoil_dataset(path, name, skip=0, size=8, how=flipped):
    with h5py.File(path) as file:
        start = file[name].id.get_offset()
    spoil(path, start + skip, size, how)


def command(*words):
    """The status and all that the command said. It must not have ended in a traceback."""
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said), warnings.catch_warnings():
        warnings.simplefilter("default")
        status = main(list(map(os.fspath, words)))
    assert "Traceback" not in said.getvalue(), said.getvalue()
    return status, said.getvalue()


def words_of(kind, path, frames):
    if kind != "label":
        return model_command.command(kind, path, frames - 1, "--seed", "1", "--resume")
    write(source := path.with_name(f"input-{frames}.xyz"), model_labels.frames(frames))
    return ["label", str(source), "--output", str(path), "--seed", "1", "--resume"]


def contents_of(path, words):
    """The file of a run that has ended, and as a kill just before the end would have left it."""
    contents, close = {}, RunWriter.close

    def closing(writer):
        contents["killed"] = path.read_bytes()
        close(writer)

    with mock.patch.object(RunWriter, "close", closing):
        command(*words)
    return contents | {"closed": path.read_bytes()}


def exported(path):
    """The status of an export, and the text of each of its structures."""
    output = Path(path).with_suffix(".xyz")
    output.unlink(missing_ok=True)
    status, _ = command("export", path, output)
    lines, structures = iter(output.read_text().splitlines() if output.exists() else []), []
    for count in lines:
        structures.append(tuple(next(lines) for _ in range(int(count) + 1)))
    return status, structures


def frames_of(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frames = list(iterate_frames(path))
    return {tuple((name, str(value.tolist())) for name, value in sorted(frame.items())) for frame in frames}


def check_block(path, contents, start, how, right, resume=None, report=False):
    """Write `contents` to `path` with one block spoilt, and hold the commands to their promises.

    `right` is the export of the undamaged file, and `resume` the words that continue it. Returns how many
    structures the export has lost.
    """
    for copy in path.parent.glob("*.damaged-*"):
        copy.unlink()
    path.write_bytes(contents)
    spoil(path, start, BLOCK, how)
    damaged = path.read_bytes()
    status, found = exported(path)
    assert set(found) <= set(right), "the export is wrong"
    assert (status == 0) == (found == right), "the status of the export is wrong"
    if report:
        assert command("report", path, "--overwrite")[0] in (0, 2)
    if resume is not None:
        whole = frames_of(path) if found else set()
        status, said = command(*resume)
        copies = list(path.parent.glob("*.damaged-*"))
        if status == 2:
            assert not found, said
            assert path.read_bytes() == damaged
        else:
            assert whole <= frames_of(path), "whole frames are gone"
            assert [copy.read_bytes() for copy in copies] == [damaged] * (copies != [] or found != right)
            assert all(copy.name in said for copy in copies)
    return len(right) - len(found)
