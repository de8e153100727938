"""What earlier versions stored still opens, whole. They wrote the fixtures: never write them anew."""

import json
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.morse import MorsePotential

from qmcforce import dynamics
from qmcforce.calculators import QMC
from qmcforce.cli.main import main
from qmcforce.errors import QMCWarning
from qmcforce.realspace.model import Model
from qmcforce.realspace.sampling.backflow_pack import make_pack
from qmcforce.realspace.sampling.pack import Measure
from qmcforce.realspace.state.snapshot import Snapshot
from qmcforce.runtime.parallel import Team
from qmcforce.store.run_reader import read_run
from qmcforce.store.tree import load_tree
from support.cases import hydrogen
from support.ipi_server import read_properties, serve

FIXTURES = Path(__file__).parents[1] / "fixtures"
# For each wavefunction, its energy, and the local energies that the release found at its first walkers.
STORED = json.loads((FIXTURES / "wavefunctions-v1.json").read_text())
STATES = load_tree(FIXTURES / "states-v1.h5", "states", 1)[1]
QUICK = {"basis": "sto-3g", "optimize": "jastrow", "samples": 256, "seed": 1, "threads": 1}


def h2():
    return Atoms("H2", [[0, 0, 0], [0.1, 0.2, 0.8]])


def wavefunction_path(name):
    return FIXTURES / f"wavefunction-v1-{name}.h5"


def contents(name):
    return load_tree(wavefunction_path(name), "qmcforce-wavefunction", 1)[1]


def assert_holds(new, old, where=""):
    """`new` has all of `old`, under the same keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value, f"{where}/{key}")
    elif isinstance(old, list):
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{where}/{index}")
    else:
        np.testing.assert_equal(new, old, err_msg=where)


@pytest.mark.parametrize("name", STORED)
def test_a_wavefunction_is_the_same_function(name):
    snapshot = Snapshot.from_tree(contents(name)["wavefunction"], Team(), 1)
    model = Model(snapshot.system())
    found = []
    for trial, ensemble in zip(model.trials(snapshot.parameters), snapshot.ensembles, strict=True):
        pack, walkers = (
            make_pack(trial, model.hamiltonian_of(trial)),
            ensemble.electrons.transpose(1, 2, 0)[None],
        )
        found.append(pack.visit(trial, walkers, np.random.default_rng(0), Measure()).energies[0])
    np.testing.assert_allclose(found, STORED[name]["local_energies"], rtol=1e-8)
    assert contents(name)["results"]["energy"] == STORED[name]["energy"]


@pytest.mark.parametrize("name", STORED)
def test_a_wavefunction_is_stored_again_under_the_same_keys(name):
    calculator = QMC(wavefunction=wavefunction_path(name), threads=1)
    assert_holds(calculator.get_state()["wavefunction"], contents(name)["wavefunction"])


# PySCF made the orbitals of the cell with cores, and the built-in mean field differs a little from its.
@pytest.mark.filterwarnings("ignore:.*these orbitals do not solve the 'lda' mean field")
@pytest.mark.parametrize("name", STORED)
def test_a_wavefunction_gives_its_energy_again(name):
    calculator = QMC(wavefunction=wavefunction_path(name), optimize="none", samples=8192, seed=2, threads=1)
    energy, before = calculator.get_atoms().get_potential_energy(), contents(name)["results"]
    assert calculator.diagnostics["carried"]
    assert abs(energy - before["energy"]) < 4 * np.hypot(
        calculator.results["energy_error"], before["energy_error"]
    )


def test_a_cell_with_cores_keeps_its_molecular_basis_as_it_moves_on():
    calculator = QMC(wavefunction=wavefunction_path("cell-with-cores"), optimize="none", samples=64, seed=2)
    atoms = calculator.get_atoms()
    atoms.positions[1, 2] += 0.02
    atoms.get_forces()
    assert calculator.diagnostics["carried"]
    assert_holds(
        calculator.get_state()["wavefunction"]["identity"],
        contents("cell-with-cores")["wavefunction"]["identity"],
    )


def test_the_state_of_a_calculator_is_stored_again_under_the_same_keys():
    calculator = QMC(**QUICK)
    calculator.set_state(STATES["QMC"]["state"])
    assert_holds(calculator.get_state(), STATES["QMC"]["state"])


class MorseWithCovariance(MorsePotential):
    def calculate(self, *arguments, **keywords):
        super().calculate(*arguments, **keywords)
        self.results["forces_covariance"] = 0.01 * (1 + self.atoms.get_distance(0, 1)) * np.eye(6)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("SecondOrderLangevin", {"timestep": 0.5 * units.fs, "temperature_K": 300}),
        ("FirstOrderLangevin", {"step": 0.01, "temperature_K": 300}),
        ("PIOUD", {"timestep": 0.25 * units.fs, "temperature_K": 300, "beads": 2}),
        ("NoisyRelax", {}),
    ],
)
def test_dynamics_goes_on_from_its_state_as_the_release_did(name, arguments):
    atoms = h2()
    atoms.calc = MorseWithCovariance(epsilon=4.7, r0=0.74, rho0=1.44)
    integrator = getattr(dynamics, name)(atoms, **arguments)
    integrator.set_state(STATES[name]["state"])
    assert_holds(integrator.get_state(), STATES[name]["state"])
    integrator.step()
    integrator.step()
    np.testing.assert_allclose(atoms.positions, STATES[name]["two_steps_on"], atol=1e-9)


def test_dynamics_at_a_pressure_in_single_precision_resumes(tmp_path):
    output = shutil.copy(FIXTURES / "run-v2-pressure.h5", tmp_path / "run.h5")
    before = read_run(output)
    before.atoms.write(tmp_path / "h6.traj")
    settings = "--basis sto-3g --optimize none --samples 512 --seed 1 --threads 1"
    options = f"--temperature 5000 --pressure 200 --flexible-cell --steps 3 --resume {settings}".split()
    assert main(["md", str(tmp_path / "h6.traj"), "--output", str(output), *options]) == 0
    after = read_run(output).frames
    assert_holds({name: values[:3] for name, values in after.items()}, before.frames)
    assert (after["diagnostics.carried"][3], after["diagnostics.walkers"][3]) == (1, 16)
    # The piston goes on at its speed.
    changes = np.diff(after["cell"][1:], axis=0)
    assert np.vdot(*changes) > 0.5 * np.vdot(changes[0], changes[0]) > 0


def test_dynamics_with_lrdmc_resumes(tmp_path):
    output = shutil.copy(FIXTURES / "run-v1-lrdmc.h5", tmp_path / "run.h5")
    before = read_run(output).frames
    h2().write(tmp_path / "h2.xyz")
    settings = "--method lrdmc --basis sto-3g --optimize none --samples 4096 --seed 1 --threads 1"
    options = f"--temperature 300 --steps 3 --resume {settings}".split()
    assert main(["md", str(tmp_path / "h2.xyz"), "--output", str(output), *options]) == 0
    after = read_run(output).frames
    assert_holds({name: values[:3] for name, values in after.items()}, before)
    assert after["diagnostics.carried"].tolist() == [0, 1, 1, 1]


def test_a_run_that_began_when_all_was_the_default_goes_on_optimising_all(tmp_path):
    """Its file says "all". The next frame is far from the last, so only that setting can decide it."""
    cells = [hydrogen(2, r_s, seed=1) for r_s in (1.6, 2.2)]
    words = ["label", str(tmp_path / "in.extxyz"), "--output", str(tmp_path / "run.h5"), "--resume"]
    for count, more in ((1, ["--optimize", "all"]), (2, [])):
        ase.io.write(words[1], cells[:count])
        assert main([*words, *more, "--samples", "256", "--threads", "1"]) == 0
    assert list(read_run(words[3]).frames["diagnostics.optimize"]) == ["all", "all"]


def test_the_ledger_goes_on_from_a_stored_footing():
    path = FIXTURES / "wavefunction-v1-footing.h5"
    calculator = QMC(wavefunction=path, samples=512, seed=2, threads=1)
    assert_holds(
        calculator.get_state()["wavefunction"], load_tree(path, "qmcforce-wavefunction", 1)[1]["wavefunction"]
    )
    atoms = calculator.get_atoms()
    atoms.positions[0, 0] += 0.01
    atoms.get_forces()
    assert 0 < abs(calculator.results["parameter_work"]) < 0.1


def test_an_ipi_client_resumes_its_beads(tmp_path):
    output = shutil.copy(FIXTURES / "ipi-v1-qmc.h5", tmp_path / "beads.h5")
    before = load_tree(output, "qmcforce-ipi", 1)[1]
    atoms = h2()
    atoms.calc = QMC(**QUICK)
    with pytest.warns(QMCWarning, match="force noise will heat"):
        client = serve(tmp_path, atoms, {"beads": 2, "steps": 1}, output=output, resume=True)
    after = load_tree(output, "qmcforce-ipi", 1)[1]
    assert client.evaluations == after["evaluations"] > before["evaluations"]
    for old, new in zip(before["beads"], after["beads"], strict=True):
        assert new["state"]["lineage"] == old["state"]["lineage"]
        assert new["state"]["evaluations"] > old["state"]["evaluations"]
    assert read_properties(tmp_path)[-1, 1] == pytest.approx(-1.13, abs=0.06)
