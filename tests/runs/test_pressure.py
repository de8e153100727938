"""`md --pressure`, with a model calculator: its frames, its resuming, its averages and its report."""

import numpy as np
import pytest
from ase import units
from ase.io import read

import qmcforce.calculators
from qmcforce.analysis import analyse
from qmcforce.analysis.pairs import pair_correlations
from qmcforce.cli.main import main
from qmcforce.store.run_reader import read_run
from support import model_command
from support.model_command import command, write_cell
from support.pressure_models import IdealGas

PRESSURE = ("--pressure", "10", "--flexible-cell", "--barostat-time", "100")


@pytest.fixture(autouse=True)
def _model(monkeypatch):
    monkeypatch.setattr(qmcforce.calculators, "QMC", model_command.model, raising=False)


@pytest.mark.parametrize("method", ["langevin2", "pioud"])
def test_a_killed_and_resumed_run_equals_an_undisturbed_one(method, tmp_path):
    cell = write_cell(tmp_path / "cell.extxyz")
    landed, different = model_command.kill_and_resume(method, tmp_path, 60, 2, *PRESSURE, structure=cell)
    assert landed
    assert not different


def test_the_frames_the_averages_the_report_and_the_export_hold_the_cell(tmp_path, capsys):
    cell, output = write_cell(tmp_path / "cell.extxyz"), tmp_path / "run.h5"
    assert (
        main(command("langevin2", output, 600, *PRESSURE, "--friction", "0.1", "--seed", "1", structure=cell))
        == 0
    )
    frames = read_run(output).frames
    np.testing.assert_allclose(frames["volume"], np.linalg.det(frames["cell"]))
    np.testing.assert_allclose(frames["density_g_cm3"] * frames["volume"], 2 * 1.008 * 1.660539, rtol=1e-6)
    expected = frames["energy"] + frames["kinetic_energy"] + 10 * units.GPa * frames["volume"]
    np.testing.assert_allclose(frames["enthalpy"], expected)
    halfway = (frames["cell"][1:] + frames["cell"][:-1]) / 2
    assert (
        np.abs(frames["whole_step_cell"][1:] - halfway).max()
        < 0.1 * np.abs(np.diff(frames["cell"], axis=0)).max()
    )

    averages = analyse(output, equilibration=100).averages
    assert abs(averages["pressure"].value - 10 * units.GPa) < 4 * averages["pressure"].error < 3 * units.GPa
    assert "stray_heating_K" not in averages
    capsys.readouterr()
    assert main(["report", str(output)]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("held at 10 GPa", "Density", "g/cm³", "Enthalpy"))
    assert main(["export", str(output), str(tmp_path / "frames.extxyz")]) == 0
    last = read(tmp_path / "frames.extxyz")
    np.testing.assert_array_equal(last.cell.array, frames["cell"][-1])
    np.testing.assert_array_equal(last.info["whole_step_cell"].reshape(3, 3), frames["whole_step_cell"][-1])
    assert last.info["enthalpy"] == frames["enthalpy"][-1]

    assert (
        main(command("langevin2", output, 700, "--pressure", "11", *PRESSURE[2:], "--resume", structure=cell))
        == 2
    )
    assert "pressure_GPa" in capsys.readouterr().err


def test_g_of_r_of_an_ideal_gas_is_one_in_cells_of_any_size():
    rng, atoms = np.random.default_rng(0), IdealGas().atoms().repeat(2)
    cells = rng.uniform(4, 8, (60, 1, 1)) * np.eye(3)
    (found,) = pair_correlations(atoms, rng.random((60, 1, 64, 3)) @ cells[:, None], cells).values()
    assert found.r[-1] < cells[:, 0, 0].min() / 2
    assert np.average(found.g, weights=found.r**2) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("method", "words", "message"),
    [
        ("langevin1", ["--pressure", "1"], "does not apply"),
        ("langevin2", ["--pressure", "1"], "periodic in three directions"),
        ("pioud", ["--flexible-cell"], "needs a pressure"),
    ],
)
def test_it_is_refused_before_a_file_is_made(method, words, message, tmp_path, capsys):
    assert main(command(method, tmp_path / "run.h5", 5, *words)) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
