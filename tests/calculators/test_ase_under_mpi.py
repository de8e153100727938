"""Ordinary ASE scripts on two real MPI ranks. A launch is slow, so each script holds many cases."""

import json
import subprocess
import sys

import ase.io
import pytest
from ase.build import molecule

PREAMBLE = """
import json, sys, warnings
import ase.io, numpy as np
from ase import units
from ase.md import Langevin
from ase.md.velocitydistribution import MaxwellBoltzmannDistribution
from ase.optimize import BFGS

atoms = ase.io.read("h2.xyz")  # here ASE decides that each rank is alone
from qmcforce import QMC
from qmcforce.dynamics import PIOUD, FirstOrderLangevin, NoisyRelax, SecondOrderLangevin
from qmcforce.errors import InputError

QUICK = dict(optimize="none", samples=128, threads=1, seed=1)
seen = {}
"""

TOGETHER = """
import warnings
MaxwellBoltzmannDistribution(atoms, temperature_K=300)  # too early for ASE to share
atoms.calc = QMC(**QUICK)
thermal = dict(timestep=0.1 * units.fs, temperature_K=300)
ases = dict(thermal, friction=0.01, fixcm=False)
for name, make in {
    "early": lambda **files: Langevin(atoms, **ases, **files),
    "drawn": lambda **files: Langevin(atoms, **ases, rng=np.random.default_rng(), **files),
    "second": lambda **files: SecondOrderLangevin(atoms, **thermal, **files),
    "first": lambda **files: FirstOrderLangevin(atoms, temperature_K=300, **files),
    "ring": lambda **files: PIOUD(atoms, beads=2, **thermal, **files),
    "bfgs": lambda **files: BFGS(atoms, maxstep=0.02, **files),
    "relax": lambda **files: NoisyRelax(atoms, maxstep=0.02, **files),
}.items():
    with make(logfile=f"{name}.log", trajectory=f"{name}.traj") as dynamics:
        dynamics.run(steps=2, **{"fmax": 1e-6} if name in ("bfgs", "relax") else {})
    ase.io.write("all.xyz", atoms, append=True)
    MaxwellBoltzmannDistribution(atoms, temperature_K=300)
    seen[name] = [atoms.positions.tolist(), atoms.get_momenta().tolist()]
seen["frames"] = len(ase.io.read("all.xyz", ":"))

rank = ase.parallel.world.rank
atoms.positions += 0.01 + 1e-12 * rank
seen["rounded"] = [atoms.get_potential_energy(), atoms.get_potential_energy()]
if rank == 0:
    atoms.get_forces()
    ase.io.write("first.xyz", atoms)

atoms.rattle(0.01, rng=np.random.default_rng())
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    seen["rattled"] = [atoms.get_potential_energy(), atoms.positions.tolist(), str(caught[0].message)]
atoms.numbers[0] += rank
atoms.positions += 0.01
beads = atoms.calc.spawn(2)
for name, ask in {"one": atoms.get_forces, "many": lambda: QMC.evaluate_many(beads, [atoms] * 2)}.items():
    try:
        ask()
    except InputError as error:
        seen[name] = str(error)
json.dump(seen, open(f"{rank}.json", "w"))
"""

APART = """
from mpi4py import MPI
rank = MPI.COMM_WORLD.rank
for comm in (MPI.COMM_SELF, MPI.COMM_WORLD.Split(rank)):
    atoms.positions *= 1 + 0.1 * rank
    atoms.calc = QMC(comm=comm, **QUICK)
    for _ in range(1 + rank):
        atoms.positions += 0.01
        atoms.get_forces()
        ase.io.write(f"{rank}.xyz", atoms, append=True)

atoms = ase.io.read("h2.xyz")
atoms.calc = QMC(comm=MPI.COMM_WORLD, **QUICK)
atoms.get_forces()
if rank == 0:
    atoms.rattle(0.01)
atoms.get_forces()
"""


def launch(folder, script):
    ase.io.write(folder / "h2.xyz", molecule("H2"))
    command = ["mpiexec", "-n", "2", sys.executable, "-c", PREAMBLE + script]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300, check=False)


@pytest.fixture(scope="module")
def together(tmp_path_factory):
    folder = tmp_path_factory.mktemp("together")
    process = launch(folder, TOGETHER)
    assert process.returncode == 0, process.stderr
    return folder, [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


def test_the_ranks_stay_together_and_one_of_them_writes(together):
    folder, (first, second) = together
    assert first == second
    for name in ("early", "drawn", "second", "first", "ring", "bfgs", "relax"):
        assert len((folder / f"{name}.log").read_text().splitlines()) == 4
        assert len(ase.io.read(folder / f"{name}.traj", ":")) == 3
    assert first["frames"] == 7
    assert first["rounded"] == [pytest.approx(ase.io.read(folder / "first.xyz").get_potential_energy())] * 2


def test_ranks_whose_atoms_differ_are_all_told_so(together):
    for seen in together[1]:
        assert "all now have those of rank 0" in seen["rattled"][2]
        for name in ("one", "many"):
            assert "ranks 0 and 1 share a calculator but differ in their atoms' numbers" in seen[name]


def test_ranks_may_work_apart_but_one_that_calculates_for_all_alone_ends_the_launch(tmp_path):
    process = launch(tmp_path, APART)
    frames = [ase.io.read(tmp_path / f"{rank}.xyz", ":") for rank in range(2)]
    assert [len(own) for own in frames] == [2, 4]
    assert frames[1][-1].get_distance(0, 1) == pytest.approx(1.21 * frames[0][-1].get_distance(0, 1))
    assert process.returncode != 0
    assert "rank 1 is at the end of the script while rank 0 is in a calculation" in process.stderr
