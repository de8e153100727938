"""Outputs on a full disk, and outputs that a running job holds."""

import contextlib
import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.calculators.calculator import Calculator

import qmcforce.calculators
from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.runtime.files import replacing
from qmcforce.runtime.progress import Progress
from qmcforce.settings import Settings
from qmcforce.store import wavefunction_file
from qmcforce.store.run_reader import read_run
from qmcforce.store.run_writer import RunWriter
from support import model_command
from support.damage import command
from support.small_disk import small_disk

FIXTURES = Path(__file__).parents[1] / "fixtures"
needs_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


class Saver(Calculator):
    implemented_properties = ("energy", "forces")
    meanwhile = staticmethod(lambda: None)

    def __init__(self, log=None, **keywords):
        super().__init__()
        self.settings, self.seed, self.progress = Settings.create(**keywords), 1, Progress(log)

    def calculate(self, atoms, *_):
        self.progress.note("sampling")
        self.progress.note("done")
        self.meanwhile()
        self.results = {"energy": -12.5, "energy_error": 0.02, "variance": 3.0, "samples": 500}
        self.results |= {"forces": -atoms.positions, "forces_error": np.full((len(atoms), 3), 0.05)}

    def save(self, path):
        wavefunction_file.write(path, {"walkers": np.ones(9000)})


@pytest.fixture(autouse=True)
def _model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(qmcforce.calculators, "QMC", Saver)


def test_a_full_disk_costs_neither_the_results_nor_the_old_file():
    Path("a.h5").write_text("precious")
    with small_disk():
        status, said = command("run", "H2", "--output", "a.h5", "--overwrite")
    assert (status, said.splitlines()[-1]) == (1, "qmcforce: error: cannot write a.h5: File too large")
    assert "-12.500" in said
    assert (os.listdir(), Path("a.h5").read_text()) == (["a.h5"], "precious")


@pytest.mark.parametrize(
    "words",
    [model_command.command("langevin2", "out", 3), ["export", FIXTURES / "run-v2.h5", "out"]],
)
def test_other_writers_leave_nothing_on_a_full_disk(words):
    with small_disk(1000):
        assert command(*words) == (1, "qmcforce: error: cannot write out: File too large\n")
    assert not os.listdir()


@needs_full_device
def test_a_full_log_is_named_once_and_fails_nothing():
    status, said = command("run", "H2", "--log", "/dev/full")
    assert (status, said.count("the log /dev/full is incomplete"), "-12.500" in said) == (0, 1, True)
    with pytest.warns(QMCWarning, match="the log /dev/full is incomplete"):
        Progress("/dev/full").note("sampling")


@pytest.fixture
def running():
    with RunWriter("md.h5") as writer:
        writer.create({})
        writer.append({"step": 0})
        yield writer


@pytest.mark.parametrize(
    "words",
    [
        ["run", "H2", "--output", "md.h5", "--overwrite"],
        ["run", "H2", "--output", "link.h5", "--overwrite"],
        ["run", "H2", "--export-trexio", "md.h5", "--overwrite"],
        ["run", "H2", "--log", "md.h5"],
        ["export", FIXTURES / "run-v2.h5", "md.h5", "--overwrite"],
        ["report", FIXTURES / "run-v2.h5", "--output", "md.h5", "--overwrite"],
    ],
)
def test_the_file_of_a_running_job_is_refused_before_any_work(running, words):
    os.symlink("md.h5", "link.h5")
    status, said = command(*words)
    assert (status, said.count("\n"), ".md.h5.lock" in said) == (2, 1, True)
    running.append({"step": 1})
    assert read_run("md.h5").frame_count == 2


def test_saving_from_python_is_refused_too(running):
    with pytest.raises(InputError, match="another run is writing"):
        Saver().save("md.h5")
    assert sorted(os.listdir()) == [".md.h5.lock", "md.h5"]


def test_a_job_that_starts_meanwhile_keeps_its_file(monkeypatch):
    with contextlib.ExitStack() as stack:
        monkeypatch.setattr(Saver, "meanwhile", lambda _: stack.enter_context(RunWriter("a.h5")).create({}))
        status, said = command("run", "H2", "--output", "a.h5", "--overwrite")
    assert (status, "saving as a-1.h5" in said, read_run("a.h5").frame_count) == (0, True, 0)
    assert wavefunction_file.read("a-1.h5")["walkers"].sum() == 9000


def test_a_job_whose_file_is_removed_writes_it_again(running):
    os.remove("md.h5")
    running.append({"step": 1})
    assert read_run("md.h5").frames["step"].tolist() == [0, 1]


def test_a_job_whose_file_is_replaced_by_another_program_keeps_both(running):
    os.replace(shutil.copy(__file__, "other"), "md.h5")
    with pytest.raises(RunError, match=r"saved as .*md-1.h5"):
        running.append({"step": 1})
    running.close()
    assert (Path("md.h5").read_text(), read_run("md-1.h5").frame_count) == (Path(__file__).read_text(), 1)


def test_a_folder_is_put_back_if_its_replacement_fails(monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    Path("orbitals").mkdir()
    monkeypatch.setattr(Path, "replace", fail)
    with pytest.raises(OSError, match="Input/output"), replacing("orbitals") as draft:
        draft.mkdir()
    assert os.listdir() == ["orbitals"]
