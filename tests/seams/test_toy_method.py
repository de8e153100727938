"""Two rows in the tables are all that a new family of methods needs. Statistical tests allow 4σ."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase.build import molecule
from ase.units import Bohr, Hartree

from qmcforce import engine, settings
from qmcforce.calculators import QMC
from qmcforce.cli.main import main
from qmcforce.errors import InputError
from qmcforce.observables import observe
from qmcforce.store import ipi_file
from qmcforce.store.run_reader import read_run
from support.ipi_server import read_properties, serve
from support.model_command import differing
from tests.seams.toy_method import Toy, spring

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    monkeypatch.setitem(settings.METHOD_FAMILIES, "toy", "toy")
    monkeypatch.setitem(engine.FAMILIES, "toy", Toy())


def stretched(**given):
    atoms = molecule("H2")
    atoms.positions *= 1.2
    atoms.calc = QMC(method="toy", seed=1, **given)
    return atoms


def test_the_calculator_samples_it_to_the_target_and_keeps_its_state(tmp_path):
    atoms = stretched(target_force_error=0.05)
    exact = -spring(atoms.positions / Bohr)[1:].reshape(2, 3) * Hartree / Bohr
    forces, errors = atoms.get_forces(), atoms.calc.results["forces_error"]
    assert np.abs((forces - exact) / errors).max() < 4
    assert 0.04 < np.sqrt(np.mean(errors**2)) <= 0.05

    atoms.calc.save(tmp_path / "toy.h5")
    atoms.positions *= 0.9
    for calculator in (QMC(method="toy", wavefunction=tmp_path / "toy.h5"), *atoms.calc.spawn(1)):
        calculator.get_forces(atoms)
        assert calculator.diagnostics == {"visits": 2}
    assert main(["report", str(tmp_path / "toy.h5")]) == 0
    with pytest.raises(InputError, match="is for the toy methods, not for vmc"):
        QMC(wavefunction=tmp_path / "toy.h5").get_forces(atoms)


def test_what_it_cannot_do_is_refused(tmp_path):
    with pytest.raises(InputError, match="two atoms"):
        QMC(method="toy").get_forces(molecule("H2O"))
    with pytest.raises(InputError, match="ansatz belongs to the real-space methods; method='toy' has no use"):
        QMC(method="toy", ansatz="agp")
    atoms = stretched()
    atoms.get_forces()
    with pytest.raises(InputError, match="need a real-space wavefunction"):
        observe(atoms.calc)
    with pytest.raises(InputError, match="cannot exchange wavefunctions"):
        atoms.calc.export_trexio(tmp_path / "toy.h5")


@pytest.mark.parametrize("integrator", ["langevin2", "pioud --beads 2"])
def test_md_resumes_it_bit_for_bit(tmp_path, integrator):
    def md(name, steps):
        words = f"md H2 --method toy --seed 1 --temperature 300 --integrator {integrator} --resume".split()
        assert main([*words, "--steps", str(steps), "--output", str(tmp_path / name)]) == 0

    md("whole.h5", 6)
    md("halves.h5", 3)
    md("halves.h5", 6)
    assert differing(tmp_path / "whole.h5", tmp_path / "halves.h5") == []
    assert (np.diff(read_run(tmp_path / "halves.h5").frames["diagnostics.visits"], axis=0) == 1).all()


def test_the_ipi_client_serves_it_and_resumes(tmp_path):
    atoms, output = stretched(target_force_error=0.02), tmp_path / "beads.h5"
    first = serve(tmp_path, atoms, {"beads": 2, "steps": 2}, output=output)
    assert read_properties(tmp_path)[0, 1] == pytest.approx(spring(atoms.positions / Bohr)[0], abs=0.0016)
    second = serve(tmp_path, atoms, {"beads": 2, "steps": 2}, output=output, resume=True)
    visits = [bead["state"]["wavefunction"]["count"] for bead in ipi_file.read(output)["beads"]]
    assert second.evaluations == 2 * first.evaluations
    assert min(visits) >= first.evaluations


def test_it_runs_on_two_ranks():
    launch = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-m", Toy.__module__]
    words = ["run", "H2", "--method", "toy", "--samples", "1001", "--json"]
    done = subprocess.run(
        [*launch, *words], cwd=ROOT, capture_output=True, text=True, timeout=120, check=True
    )
    assert json.loads(done.stdout)["samples"] == 1001
