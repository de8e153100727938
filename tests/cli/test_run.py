import errno
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from ase.build import molecule

from qmcforce.cli.main import main
from qmcforce.errors import QMCWarning, RunError
from qmcforce.store.tree import load_tree
from tests.cli.model_run import SEED_OF_LONE_FAILURE, ModelQMC

ROOT = Path(__file__).parents[2]
MODEL_COMMAND = [sys.executable, "-m", "tests.cli.model_run"]


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("qmcforce.calculators.QMC", ModelQMC, raising=False)
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


def during_the_run(monkeypatch, action):
    calculate = ModelQMC.calculate
    monkeypatch.setattr(ModelQMC, "calculate", lambda *arguments: (action(), calculate(*arguments)))


def raising(error):
    def action(*_):
        raise error

    return action


def test_the_table_goes_to_standard_output_and_progress_to_standard_error(command):
    status, out, err = command("run H2O --seed 5")
    assert (status, err) == (0, "sampling\n")
    assert "-12.500 +/- 0.020" in out
    assert "500 samples, seed 5" in out


def test_json_is_one_object_with_the_keys_of_the_results(command):
    status, out, err = command("run --json H2O")
    assert status == 0
    assert json.loads(out)["forces"] == (-molecule("H2O").positions).tolist()
    assert "seed 77" in err
    energy_only = json.loads(command("run H2O --json --no-compute-forces")[1])
    assert energy_only == {"energy": -12.5, "energy_error": 0.02, "variance": 3.0, "samples": 500}


def test_an_output_is_replaced_only_when_asked(command):
    Path("a.h5").write_text("precious")
    assert command("run H2 --output a.h5")[0] == 2
    assert Path("a.h5").read_text() == "precious"
    assert command("run H2 --output a.h5 --overwrite")[0] == 0
    assert load_tree("a.h5", "model", 1)[1]["energy"] == -12.5


@pytest.mark.filterwarnings("default:.*saving as:qmcforce.errors.QMCWarning")
def test_an_output_that_appears_meanwhile_is_kept(command, monkeypatch):
    during_the_run(monkeypatch, lambda: Path("a.h5").write_text("another job's"))
    assert "saving as a-1.h5" in command("run H2 --output a.h5")[2]
    assert Path("a.h5").read_text() == "another job's"
    assert load_tree("a-1.h5", "model", 1)[1]["energy"] == -12.5


def test_results_are_printed_even_if_saving_fails(command, monkeypatch):
    monkeypatch.setattr(ModelQMC, "save", raising(OSError(errno.ENOSPC, "No space left on device")))
    status, out, err = command("run H2 --output a.h5")
    assert status == 1
    assert "-12.500" in out
    assert "No space left" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("rnu H2", "did you mean 'run'"),
        ("run", "STRUCTURE"),
        ("run H2 H2O", "unexpected argument 'H2O'"),
        ("run H2 --sample 5", "did you mean '--samples'"),
        ("run H2 --samples many", "--samples: 'many' is not a number"),
        ("run H2 --config absent.toml", "cannot read absent.toml"),
        ("run absent.xyz", "no file absent.xyz"),
        ("run H2 --output absent/a.h5", "cannot write the output"),
        ("run H2 --output . --overwrite", "not a regular file"),
        ("run H2 --overwrite", "needs --output"),
        ("run h.xyz --output h.xyz --overwrite", "also an input"),
        ("run h.xyz --log h.xyz", "also the structure"),
        ("run H2 --log absent/a.log", "cannot write the log"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(command, line, cause):
    Path("h.xyz").write_text("1\n\nH 0 0 0\n")
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    ("error", "expected", "cause"),
    [
        (RunError("diverged"), 1, "error: diverged"),
        (MemoryError(), 1, "out of memory"),
        (OSError(errno.EIO, "Input/output error"), 1, "Input/output error"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_failure_gets_one_line_and_its_status(command, monkeypatch, error, expected, cause):
    during_the_run(monkeypatch, raising(error))
    status, out, err = command("run H2 --output a.h5")
    assert (status, out, err.count("\n"), os.listdir()) == (expected, "", 1, [])
    assert cause in err


def test_a_bug_keeps_its_traceback(command, monkeypatch):
    during_the_run(monkeypatch, raising(KeyError("oops")))
    status, _, err = command("run H2")
    assert status == 1
    assert "Traceback" in err


@pytest.mark.filterwarnings("default:out of:qmcforce.errors.QMCWarning")
@pytest.mark.parametrize("option", ["--log a.log", "--config a.toml"])
def test_a_log_takes_the_progress_and_a_warning_stays_one_visible_line(command, monkeypatch, option):
    Path("a.toml").write_text('log = "a.log"')
    during_the_run(monkeypatch, lambda: warnings.warn("out of\ntime", QMCWarning, stacklevel=1))
    assert command(f"run H2 {option}")[2] == "qmcforce: warning: out of time\n"
    assert Path("a.log").read_text() == "sampling\n"


def test_a_closed_pipe_gives_one_message_and_the_output_is_saved(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    line = [*MODEL_COMMAND, "run", "H2", "--output", tmp_path / "a.h5"]
    done = subprocess.run(line, cwd=ROOT, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (done.returncode, done.stderr.count("\n")) == (1, 2)
    assert "broken pipe" in done.stderr
    assert (tmp_path / "a.h5").exists()


@pytest.mark.parametrize("words", [["--help"], ["run", "--help"]])
def test_help_loads_nothing_heavy(words):
    line = [sys.executable, "-X", "importtime", "-m", "qmcforce", *words]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=True)
    loaded = {entry.rpartition("|")[2].strip() for entry in done.stderr.splitlines()}
    assert done.stdout.startswith("usage: qmcforce")
    assert "qmcforce.settings" in loaded
    assert not loaded & {"numpy", "ase", "scipy", "numba", "pyscf", "h5py"}


def on_two_ranks(*words):
    line = [Path(sys.executable).with_name("mpiexec"), "-n", "2", *MODEL_COMMAND, "run", "H2", *words]
    return subprocess.run(
        line, cwd=ROOT, capture_output=True, text=True, timeout=120, stdin=subprocess.DEVNULL
    )


def test_under_mpi_only_the_root_prints(tmp_path):
    done = on_two_ranks("--json", "--output", tmp_path / "a.h5")
    assert (done.returncode, done.stderr) == (0, "sampling\nseed 77\n")
    assert json.loads(done.stdout)["energy"] == -12.5
    refused = on_two_ranks("--output", tmp_path / "a.h5")
    assert (refused.returncode, refused.stderr.count("qmcforce: error")) == (2, 1)


def test_under_mpi_a_failure_on_one_rank_ends_all():
    done = on_two_ranks("--seed", str(SEED_OF_LONE_FAILURE))
    assert done.returncode != 0
    assert "the walkers are lost (on rank 1)" in done.stderr
