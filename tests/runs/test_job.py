"""`md`, `relax` and `export` from the command line, with a model calculator."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.io import read

import qmcforce.calculators
from qmcforce.cli.main import main
from qmcforce.errors import InputError
from qmcforce.store.run_reader import read_run
from qmcforce.store.run_writer import RunWriter
from support import model_command
from support.model_command import COMMANDS, command, differing, start, wait_for_frames, write_cell
from support.models import WATER, NoisyModel

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _model(monkeypatch):
    monkeypatch.setattr(qmcforce.calculators, "QMC", model_command.model, raising=False)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "run.h5"


@pytest.mark.parametrize("method", COMMANDS)
def test_killed_and_resumed_runs_equal_undisturbed_ones(method, tmp_path):
    landed, different = model_command.kill_and_resume(method, tmp_path, steps=60, kills=2)
    assert landed
    assert not different


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_at_a_checkpoint(number, output):
    process = start(command("langevin2", output, 10**6))
    wait_for_frames(process, output, 20)
    os.kill(process.pid, number)
    process.join()
    assert process.exitcode == 128 + number
    with RunWriter(output) as writer:
        assert writer.load()["steps"] == writer.frame_count - 1


def test_resume_starts_extends_and_repeats_with_the_drawn_seed(output, tmp_path, capsys):
    for steps in (4, 9, 9, 6):
        assert main(command("pioud", output, steps, "--resume", "--threads", str(steps))) == 0
    assert "resuming" in capsys.readouterr().err
    seed = read_run(output).header["seed"]
    assert main(command("pioud", tmp_path / "whole.h5", 9, "--seed", str(seed))) == 0
    assert not differing(output, tmp_path / "whole.h5")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (["--temperature", "400"], "temperature_K was 300.0, now 400.0"),
        (["--timestep", "0.1"], "timestep_fs was 0.5, now 0.1"),
        (["--integrator", "pioud"], "method was langevin2, now pioud"),
        (["--mean-field", "hf"], "mean_field was lda, now hf"),
        (["--seed", "2"], "seed was 1, now 2"),
    ],
)
def test_resuming_with_other_physics_names_it_and_changes_nothing(change, named, output, capsys):
    main(command("langevin2", output, 2, "--seed", "1"))
    before = output.read_bytes()
    assert main(command("langevin2", output, 5, "--resume", *change)) == 2
    assert named in capsys.readouterr().err
    assert output.read_bytes() == before


def test_an_existing_file_needs_resume_and_the_same_structure(output, capsys):
    main(command("langevin2", output, 2))
    before = output.read_bytes()
    assert main(command("langevin2", output, 5)) == 2
    assert "--resume" in capsys.readouterr().err
    assert main(command("langevin2", output, 5, "--resume", structure="SH2")) == 2
    assert "differs in numbers" in capsys.readouterr().err
    assert output.read_bytes() == before


@pytest.mark.parametrize(
    ("method", "bad"),
    [
        ("langevin2", ["--timestep", "0"]),
        ("langevin2", ["--temperature", "-5"]),
        ("langevin2", ["--steps", "0"]),
        ("langevin2", ["--beads", "4"]),
        ("langevin2", ["--no-compute-forces"]),
        ("langevin1", ["--step-length", "nan"]),
        ("pioud", ["--beads", "0"]),
        ("relax", ["--fmax", "-1"]),
        ("relax", ["--pressure", "1"]),
    ],
)
def test_bad_options_are_named_and_leave_no_file(method, bad, output, capsys):
    assert main(command(method, output, 3, *bad)) == 2
    assert bad[0].lstrip("-") in capsys.readouterr().err
    assert not output.exists()


def test_input_that_the_calculator_refuses_leaves_no_file(output, monkeypatch):
    def refuse(*_):
        raise InputError("no such basis")

    monkeypatch.setattr(NoisyModel, "calculate", refuse)
    assert main(command("langevin2", output, 3)) == 2
    assert not output.exists()


@pytest.mark.parametrize("method", ["langevin2", "relax"])
def test_a_failed_evaluation_keeps_the_last_good_frame(method, output, tmp_path, monkeypatch, capsys):
    calculate = NoisyModel.calculate

    def fail_at_step_six(self, *arguments):
        calculate(self, *arguments)
        if self.evaluations == 7:
            self.results["forces"][0] = np.nan

    with monkeypatch.context() as patch:
        patch.setattr(NoisyModel, "calculate", fail_at_step_six)
        assert main(command(method, output, 10, "--seed", "1")) == 1
    assert "step 6 failed" in capsys.readouterr().err
    assert list(read_run(output).frames["step"]) == list(range(6))
    main(command(method, output, 10, "--resume"))
    main(command(method, tmp_path / "whole.h5", 10, "--seed", "1"))
    assert not differing(output, tmp_path / "whole.h5")


@pytest.mark.parametrize("method", COMMANDS)
def test_exported_forces_belong_to_their_positions(method, output, tmp_path):
    main(command(method, output, 6, "--seed", "1"))
    assert main(["export", str(output), str(tmp_path / "frames.extxyz")]) == 0
    frames = read(tmp_path / "frames.extxyz", ":")
    assert len(frames) == 7 * (3 if method == "pioud" else 1)
    for frame in frames:
        exact = WATER.exact(frame)
        assert frame.get_potential_energy() == pytest.approx(exact["energy"], abs=1e-6)
        assert (np.abs(frame.get_forces() - exact["forces"]) < 5 * frame.arrays["forces_error"]).all()
    assert frames[-1].info["step"] == 6


def test_export_overwrites_only_when_asked_and_never_the_run(output, tmp_path):
    main(command("langevin2", output, 2))
    target = tmp_path / "frames.extxyz"
    target.write_text("mine")
    assert main(["export", str(output), str(target)]) == 2
    assert main(["export", str(output), str(output), "--overwrite"]) == 2
    assert main(["export", str(output), str(target), "--overwrite", "--relaxed"]) == 2
    assert target.read_text() == "mine"
    assert main(["export", str(output), str(target), "--overwrite"]) == 0
    assert read(target).get_momenta() == pytest.approx(read_run(output).frames["momenta"][-1], abs=1e-8)


def test_a_cell_reports_its_pressure(output, tmp_path, capsys):
    assert main(command("langevin2", output, 3, structure=write_cell(tmp_path / "cell.extxyz"))) == 0
    main(["export", str(output), str(tmp_path / "frames.extxyz")])
    pressure = -read(tmp_path / "frames.extxyz").get_stress(include_ideal_gas=True)[:3].mean()
    assert read_run(output).frames["pressure"][-1] == pytest.approx(pressure, abs=1e-8)
    assert f"P {pressure / units.GPa:.2f} GPa" in capsys.readouterr().err


def test_a_cell_relaxes_at_a_pressure_across_a_resume(output, tmp_path, capsys):
    words = [
        "relax",
        write_cell(tmp_path / "cell.extxyz"),
        "--pressure",
        "5",
        "--fmax",
        "0.2",
        "--seed",
        "1",
        "--resume",
    ]
    assert main([*words, "--output", str(output), "--steps", "2"]) == 1
    assert "not converged" in capsys.readouterr().err
    for path in (output, tmp_path / "whole.h5"):
        main([*words, "--output", str(path), "--steps", "4"])
    assert not differing(output, tmp_path / "whole.h5")
    assert main([*words, "--output", str(output)]) == 0
    assert main(["export", str(output), str(tmp_path / "minimum.extxyz"), "--relaxed"]) == 0
    minimum = read(tmp_path / "minimum.extxyz")
    stretch = np.hypot(1, 5 * units.GPa) - 5 * units.GPa
    assert minimum.info["converged"]
    assert minimum.cell.lengths() == pytest.approx(3 * stretch, abs=4 * minimum.info["cell_error"].max())


def test_a_file_of_format_one_still_reads_and_resumes(output):
    shutil.copy(ROOT / "tests/fixtures/run-v1.h5", output)
    old = read_run(output).frames["positions"]
    assert main(command("langevin2", output, 5, "--resume")) == 0
    positions = read_run(output).frames["positions"]
    assert len(positions) == 6
    assert np.array_equal(positions[:4], old)


def test_a_file_written_on_two_ranks_resumes_on_one(output, tmp_path):
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        pytest.skip("needs mpiexec")
    launch = [mpiexec, "-n", "2", sys.executable, "-m", "support.model_command"]
    done = subprocess.run(
        [*launch, *command("langevin2", output, 5)], cwd=ROOT, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("holds 5 steps") == 1
    assert "warning" not in done.stderr
    assert main(command("langevin2", output, 9, "--resume")) == 0
    main(command("langevin2", tmp_path / "whole.h5", 9, "--seed", str(read_run(output).header["seed"])))
    assert not differing(output, tmp_path / "whole.h5")
