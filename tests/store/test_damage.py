"""Damaged files give no wrong number and no traceback, and what is whole in them is kept."""

import shutil
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

import qmcforce.calculators
from qmcforce.errors import InputError, QMCWarning
from qmcforce.store import run_writer
from qmcforce.store.run_reader import read_run
from qmcforce.store.run_writer import RunWriter
from qmcforce.store.tree import load_tree, save_tree
from support import damage, model_command
from support.damage import BLOCK, KINDS, command, exported, flipped, spoil, spoil_dataset, words_of, zeroed
from support.models import NoisyModel

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def run(path, monkeypatch):
    """Starts or resumes a run of this kind, up to this many frames."""

    def go(kind, frames):
        monkeypatch.setattr(qmcforce.calculators, "QMC", KINDS[kind])
        return command(*words_of(kind, path, frames))

    return go


def write_frames(writer, steps):
    for step in steps:
        writer.append({"step": step, "wide": np.full(64, step + 0.5)})


@pytest.mark.parametrize(("closed", "how"), [(True, flipped), (False, zeroed)])
def test_any_one_block_costs_only_the_frames_whose_wide_rows_it_holds(path, closed, how):
    with RunWriter(path) as writer:
        writer.create({"title": "kept"})
        write_frames(writer, range(60))
        writer.checkpoint({})
        contents = path.read_bytes()
    contents = path.read_bytes() if closed else contents
    path.write_bytes(contents)
    with h5py.File(path) as file:
        starts = file["frames/wide"].id.get_offset() + 512 * np.arange(60)
    for start in range(0, len(contents), BLOCK):
        path.write_bytes(contents)
        spoil(path, start, BLOCK, how)
        left = np.frombuffer(path.read_bytes(), np.uint8) == np.frombuffer(contents, np.uint8)
        spared = [step for step, first in enumerate(starts) if left[first : first + 512].all()]
        found = read_run(path, rows=slice(0, 99), skip_damaged=True)
        assert (found.header, found.frame_count) == ({"title": "kept"}, 60)
        assert found.frames["step"].tolist() == spared
        assert (found.frames["wide"] == np.array(spared)[:, None] + 0.5).all()


def test_any_one_block_of_a_real_run_exports_rightly_and_resumes(path, run):
    run("langevin2", 3)
    contents, right = path.read_bytes(), exported(path)[1]
    for count, start in enumerate(range(0, len(contents), BLOCK)):
        resume = None if count % 4 else words_of("langevin2", path, 4)
        assert damage.check_block(path, contents, start, (zeroed, flipped)[count % 2], right, resume) == 0


def test_zeroed_forces_are_mended_from_their_copy(path, run):
    run("langevin2", 12)
    right = exported(path)
    spoil_dataset(path, "frames/forces", 100, 512, zeroed)
    assert exported(path) == right
    with pytest.warns(QMCWarning, match="taken from their copies"):
        read_run(path)


def test_lost_frames_are_named_and_the_rest_exported_and_continued(path, run):
    run("pioud", 6)
    right = exported(path)[1]
    spoil_dataset(path, "frames/bead_forces", 216, 432, zeroed)
    before = path.read_bytes()
    assert exported(path) == (1, right[:3] + right[9:])
    with pytest.raises(InputError, match=r"2 of its 6 frames are lost \(rows 1 to 2\)"):
        read_run(path)
    status, said = run("pioud", 8)
    assert (status, "kept as it was in" in said) == (0, True)
    assert path.with_name("run.damaged-1.h5").read_bytes() == before
    resumed = exported(path)[1]
    path.unlink()
    run("pioud", 8)
    right = exported(path)[1]
    assert resumed == right[:3] + right[9:]


def test_an_earlier_estimate_is_not_exported_as_the_minimum(path, run, tmp_path):
    run("relax", 3)
    spoil_dataset(path, "frames/minimum_positions", 2 * 72)
    spoil_dataset(path, "recovery/copies", BLOCK, BLOCK)
    status, said = command("export", path, tmp_path / "minimum.xyz", "--relaxed")
    assert (status, "(rows 2)" in said) == (2, True)


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("fixture", ["run-v1.h5", "run-v2.h5"])
def test_a_zeroed_frame_count_and_ctrl_c_lose_nothing(path, monkeypatch, fixture):
    shutil.copy(FIXTURES / fixture, path)
    right = exported(path)
    spoil_dataset(path, "frame_count", how=zeroed)
    monkeypatch.setattr(qmcforce.calculators, "QMC", model_command.model)
    monkeypatch.setattr(NoisyModel, "calculate", interrupt)
    status, said = command(*model_command.command("langevin2", path, 9, "--resume"))
    assert (status, "at step 3" in said, "frame count was wrong" in said) == (130, True, True)
    assert exported(path) == right


def test_a_resumed_file_is_never_deleted(path, run, monkeypatch):
    with RunWriter(path) as writer:
        writer.create(read_run(FIXTURES / "run-v2.h5").header)
    monkeypatch.setattr(NoisyModel, "calculate", interrupt)
    assert run("langevin2", 3)[0] == 130
    assert path.exists()


@pytest.mark.parametrize("kind", KINDS)
def test_without_a_checkpoint_a_run_goes_on_from_its_frames(path, run, kind):
    run(kind, 4)
    before = read_run(path).frames
    spoil_dataset(path, "checkpoints/0", 100, 1)
    status, said = run(kind, 6)
    assert (status, "has no usable checkpoint" in said) == (kind == "relax", True)
    assert path.with_name("run.damaged-1.h5").exists()
    assert "warning" not in run(kind, 7)[1]
    after = read_run(path).frames
    np.testing.assert_equal({name: after[name][:4] for name in before}, before)
    assert sorted(after["frame" if kind == "label" else "step"]) == list(range(7))


@pytest.mark.parametrize("kind", ["langevin2", "pioud"])
def test_the_fallback_keeps_the_positions_and_momenta(path, run, kind, monkeypatch):
    run(kind, 4)
    last = {name: values[-1] for name, values in read_run(path).frames.items()}
    spoil_dataset(path, "checkpoints/0", 100, 1)
    run(kind, 4)
    with RunWriter(path) as writer:
        state = writer.load()
    assert state["steps"] == 3
    assert state["momenta"] == pytest.approx(last["momenta"], abs=1e-12)
    evaluated = last.get("bead_positions", last["positions"]).reshape(-1, 3)
    assert state["evaluated_at"][:-3] == pytest.approx(evaluated, abs=1e-12)


def test_damage_under_a_running_job_is_not_given_a_fresh_checksum(path):
    with pytest.warns(QMCWarning, match=r"rows 1\)"), RunWriter(path) as writer:
        writer.create({})
        write_frames(writer, range(3))
        writer.checkpoint({"step": 2})
        spoil_dataset(path, "frames/wide", 512)
    with RunWriter(path) as writer:
        assert (writer.load(), read_run(path).frames["step"].tolist()) == ({"step": 2}, [0, 2])


def test_a_failed_migration_leaves_the_old_file(path, monkeypatch):
    shutil.copy(FIXTURES / "run-v1.h5", path)
    monkeypatch.setattr(run_writer, "_write_count", interrupt)
    assert command(*model_command.command("langevin2", path, 9, "--resume"))[0] == 130
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], (FIXTURES / "run-v1.h5").read_bytes())


@pytest.mark.parametrize("name", ["run-v1.h5", "run-v1-lrdmc.h5", "label-v1.h5", "run-v2.h5"])
def test_a_stored_file_keeps_every_value_and_its_checkpoint_when_it_is_continued(path, name):
    shutil.copy(FIXTURES / name, path)
    with RunWriter(path) as writer:
        state = writer.load()
        writer.rewind()
    with h5py.File(FIXTURES / name) as old, h5py.File(path) as new:
        assert new.attrs["format_version"] == 2
        for dataset in [
            "frame_count",
            "checkpoints/0",
            "header/seed",
            *(f"frames/{n}" for n in old["frames"]),
        ]:
            np.testing.assert_equal(new[dataset][()], old[dataset][()])
    assert state is not None
    assert exported(path)[1] == exported(shutil.copy(FIXTURES / name, path.with_name("old.h5")))[1] != []


def test_version_two_is_read_by_its_own_checksums():
    found = read_run(FIXTURES / "run-v2.h5")
    with h5py.File(FIXTURES / "run-v2.h5") as file:
        np.testing.assert_equal(found.frames["forces"], file["frames/forces"][: file["frame_count"][0]])
        row = b"".join(file[f"frames/{name}"][1:2].tobytes() for name in found.frames)
        assert file["recovery/checksums"][1] == 2**32 + zlib.crc32(row, 1)


def test_zeroed_forces_are_noticed_in_version_one(path):
    right = exported(shutil.copy(FIXTURES / "run-v1.h5", path))[1]
    spoil_dataset(path, "frames/forces", 80, 72, zeroed)
    assert exported(path) == (1, [right[0], right[3]])


@pytest.mark.parametrize(("start", "size", "how"), [(2148, 1000, zeroed), (BLOCK, BLOCK, flipped)])
def test_damaged_text_in_version_one_is_refused_before_hdf5_hangs_on_it(path, start, size, how):
    shutil.copy(FIXTURES / "run-v1.h5", path)
    spoil(path, start, size, how)
    status, said = command("report", path)
    assert (status, "damaged" in said) == (2, True)


def test_a_compressed_file_is_checked_and_continued(path, run):
    with h5py.File(FIXTURES / "run-v2.h5") as old, h5py.File(path, "w") as new:
        new.attrs.update(old.attrs)
        for group in ("frames", "recovery", "checkpoints"):
            for name, dataset in old[group].items():
                new.create_dataset(
                    f"{group}/{name}", data=dataset, compression="gzip" if dataset.size else None
                )
        new["frame_count"] = old["frame_count"][()]
    assert "resuming" in run("langevin2", 6)[1]
    assert read_run(path).frames["step"].tolist() == list(range(6))


def test_a_small_number_of_a_saved_tree_cannot_change_unnoticed(path):
    save_tree(path, "sample", 1, {"few": [np.array([1.0, 777.0])]})
    path.write_bytes(path.read_bytes().replace(np.float64(777).tobytes(), bytes(8)))
    with pytest.raises(InputError, match="do not match their checksum"):
        load_tree(path, "sample", 1)
