"""`qmcforce ipi` and the examples, with the real i-PI, real MPI and a model in place of QMC."""

import re
import sys
from pathlib import Path

import pytest
from ase.io import write

from qmcforce import calculators
from qmcforce.cli.main import main
from qmcforce.store.tree import load_tree
from support.ipi_driver import DRIVER, Model
from support.ipi_example_scripts import path_integral_example_runs
from support.ipi_killed_client import hydrogen, run_with_a_killed_client
from support.ipi_server import (
    EXTRAS,
    PATIENCE,
    SCRIPTS,
    ipi_input,
    ipi_server,
    read_extras,
    started,
    unique_name,
    wait_for_text,
)

WHITEN = ["--whiten", "0.4", "--temperature", "300", "--timestep", "0.25", "--beads", "8"]


@pytest.fixture
def command(monkeypatch):
    monkeypatch.setattr(calculators, "QMC", Model, raising=False)
    return lambda *words: main(["ipi", "H2", *words])


def test_the_thermostat_is_printed(command, capsys):
    assert command("--unix", unique_name(), *WHITEN, "--tau", "50", "--print-thermostat") == 0
    intau = float(re.search(r"<intau units='femtosecond'> (\S+)", capsys.readouterr().out)[1])
    # P m kT / (σ² h) in femtoseconds, which holds for weak noise.
    assert intau == pytest.approx(8 * 1.008 * 0.025852 / (0.4**2 * 0.25) * 10.1805**2, rel=0.01)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([], 1, "no i-PI server answered"),
        (["--port", "5"], 2, "not both"),
        (["--whiten", "0.4", "--beads", "2"], 2, "--temperature, --timestep"),
        (["--print-thermostat"], 2, "needs --whiten"),
        (["--timestep", "-1"], 2, "above 0, not '-1'"),
        (["--no-compute-forces"], 2, "i-PI needs forces"),
    ],
)
def test_a_failure_is_one_message_and_a_status(command, capsys, words, status, message):
    assert command("--unix", unique_name(), "--wait", "0", *words) == status
    assert message in capsys.readouterr().err


def test_killing_one_of_two_clients_loses_no_step(tmp_path):
    outcome = run_with_a_killed_client(tmp_path, steps=12, kill_at=7)
    assert outcome.holds, outcome


# A user's own script, without the command's handling of errors.
SCRIPT = """
import sys
from qmcforce.calculators.ipi import IPIClient
from support.ipi_driver import Model
from support.ipi_killed_client import hydrogen
atoms = hydrogen()
atoms.calc = Model()
IPIClient(atoms, unix=sys.argv[1]).run()
"""


def test_two_ranks_are_one_client_and_end_together(tmp_path):
    name, two_ranks = unique_name(), [SCRIPTS / "mpiexec", "-n", "2"]
    write(tmp_path / "h2.xyz", hydrogen())
    client = [*two_ranks, *DRIVER, "ipi", "h2.xyz", "--unix", name, "--output", "beads.h5"]
    text = ipi_input(hydrogen(), unix=name, beads=2, steps=10**6, trajectories=EXTRAS)
    with ipi_server(tmp_path, text) as server:
        script = [*two_ranks, sys.executable, "-c", SCRIPT, name]
        with started(script, tmp_path, "script.log", MODEL_FAULT="fail 3") as failing:
            assert failing.wait(PATIENCE) != 0
        assert "the model failed on purpose" in (tmp_path / "script.log").read_text()

        with started(client, tmp_path, "client.log") as ranks:
            wait_for_text(tmp_path / "run.extras_0", "Step:           9")
            server.kill()
            Path(f"/tmp/ipi_{name}").unlink()
            assert ranks.wait(PATIENCE) == 1
    log = (tmp_path / "client.log").read_text()
    assert len(re.findall("vanished without saying EXIT|cut short", log)) == 1, log
    assert log.count("serving i-PI ...") == 1
    assert read_extras(tmp_path, 1, steps=8)[-1]["diagnostics"]["ranks"] == 2
    assert len(load_tree(tmp_path / "beads.h5", "qmcforce-ipi", 1)[1]["beads"]) == 2


def test_the_path_integral_example_runs_on_two_ranks(tmp_path):
    assert path_integral_example_runs(tmp_path, ["mpiexec", "-n", "2", *DRIVER])
