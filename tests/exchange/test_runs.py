"""Imported wavefunctions in the calculator and the command. Sampled values may miss by 4σ."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase.build import molecule as ase_molecule
from ase.units import Bohr, Hartree
from pyscf import mcscf, scf

from qmcforce.calculators import QMC
from qmcforce.cli.main import main
from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.realspace.state.importing import import_wavefunction
from qmcforce.realspace.state.snapshot import Snapshot
from qmcforce.runtime.parallel import Team
from support.foreign_files import CCECP, fields_of, molecule, stretched_h2, water, write
from support.foreign_oracles import amplitudes_of, energy_of, followed
from support.references import misses

BARE = {"jastrow": False, "optimize": "none", "seed": 1, "threads": 1}
QUICK = BARE | {"samples": 200}
QUICK_OPTIONS = "--no-jastrow --optimize none --seed 1 --threads 1 --samples 200"


def _run(calculator, atoms=None):
    calculator.get_forces(atoms or calculator.get_atoms())
    return calculator.results


def _snapshot(calculator):
    return Snapshot.from_tree(calculator.get_state()["wavefunction"], Team(), 1)


def test_a_bare_expansion_has_the_energy_and_forces_of_casscf(tmp_path):
    method = stretched_h2()
    results = _run(QMC(wavefunction=write(tmp_path / "a.h5", fields_of(method)), samples=200_000, **BARE))
    forces = -method.nuc_grad_method().kernel() * Hartree / Bohr
    assert max(misses(results, {"energy": method.e_tot * Hartree, "forces": forces}).values()) < 4
    assert results["energy_error"] < 0.1 * (method._scf.e_tot - method.e_tot) * Hartree
    assert results["forces_error"].max() < 0.05 * np.abs(forces).max()
    assert results["forces_approximation"] == "frozen-orbitals"


def test_coefficients_and_orbitals_optimise_to_casscf_and_are_exported(tmp_path):
    best = stretched_h2()
    start = mcscf.CASCI(best._scf, 2, 2).run()
    start.ci = np.diag([1.0, 0.2])
    assert energy_of(import_wavefunction(start)) > best.e_tot + 0.05
    calculator = QMC(wavefunction=start, samples=20_000, **BARE | {"optimize": "all"})
    assert _run(calculator)["forces_approximation"] == ""
    calculator.export_trexio(tmp_path / "a.h5")
    exported, electrons = (
        import_wavefunction(tmp_path / "a.h5"),
        np.random.default_rng(0).normal(size=(5, 2, 3)),
    )
    # The optimiser allows noise to cost 1.5 mHa per atom.
    assert energy_of(exported) == pytest.approx(best.e_tot, abs=3e-3)
    np.testing.assert_allclose(
        amplitudes_of(exported, electrons), amplitudes_of(_snapshot(calculator), electrons)
    )


def test_optimised_orbitals_are_exported(tmp_path):
    calculator = QMC(spin=1, charge=1, basis="6-31g", samples=500, seed=1, threads=1)
    with pytest.raises(RunError, match="no orbitals"):
        calculator.export_trexio(tmp_path / "a")
    atoms = ase_molecule("H2")
    atoms.symbols = "He2"
    _run(calculator, atoms)
    calculator.export_trexio(tmp_path / "a")
    with pytest.raises(InputError, match="exists"):
        calculator.export_trexio(tmp_path / "a")
    calculator.export_trexio(tmp_path / "a", overwrite=True)
    electrons = np.random.default_rng(0).normal(size=(5, 3, 3))
    np.testing.assert_allclose(
        amplitudes_of(import_wavefunction(tmp_path / "a"), electrons),
        amplitudes_of(_snapshot(calculator), electrons),
    )
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_an_import_outlives_its_source(tmp_path):
    source = tmp_path / "a.h5"
    expansion = mcscf.CASCI(scf.RHF(molecule("He 0 0 0; H 1 1 1", charge=1, **CCECP)).run(), 2, 2).run()
    first = QMC(wavefunction=write(source, fields_of(expansion)), **QUICK)
    source.unlink()
    atoms, (child,) = first.get_atoms(), first.spawn(1)
    _run(first)
    first.save(tmp_path / "saved.h5")
    resumed = QMC(**QUICK)
    resumed.set_state(first.get_state())
    atoms.positions[0] += 0.02
    np.testing.assert_array_equal(_run(resumed, atoms)["forces"], _run(first, atoms)["forces"])
    for other in (child, QMC(wavefunction=tmp_path / "saved.h5", **QUICK)):
        _run(other, atoms)
        assert energy_of(_snapshot(other)) == pytest.approx(energy_of(_snapshot(first)), abs=1e-8)


def test_orbitals_stay_as_they_are_and_follow_a_move():
    snapshot, atoms = import_wavefunction(water()), QMC(wavefunction=water()).get_atoms()
    for optimize in ("none", "all"):
        assert energy_of(followed(snapshot, atoms, optimize=optimize)) == pytest.approx(
            water().e_tot, abs=1e-9
        )
    atoms.positions[1] += 0.05
    exact = scf.RHF(water().mol.set_geom_(atoms.positions / Bohr, inplace=False)).run().e_tot
    guided = energy_of(followed(snapshot, atoms, optimize="none")) - exact
    with pytest.warns(QMCWarning, match="keep their coefficients.*Unknown mean field"):
        dragged = energy_of(followed(snapshot, atoms, mean_field="nonsense")) - exact
    assert 0 < guided < 0.1 * dragged < 1e-3


def test_no_mean_field_is_solved_for_frozen_orbitals(monkeypatch):
    monkeypatch.delattr("qmcforce.meanfield.solve")
    calculator = QMC(wavefunction=water(), **QUICK, **CCECP)
    atoms = calculator.get_atoms()
    atoms.positions = (atoms.positions + 3).round(6)
    _run(calculator, atoms)
    assert energy_of(_snapshot(calculator)) == pytest.approx(water().e_tot, abs=1e-5)


def test_another_ansatz_takes_the_leading_determinant():
    calculator = QMC(wavefunction=mcscf.CASCI(water(), 4, 4).run(), ansatz="sd", **QUICK)
    _run(calculator)
    assert energy_of(_snapshot(calculator)) == pytest.approx(water().e_tot, abs=1e-8)
    assert 0.9 < calculator.diagnostics["conversion_overlap"] < 1


def test_what_does_not_fit_is_refused_and_nothing_is_lost():
    calculator = QMC(wavefunction=water(), **QUICK)
    own = calculator.get_atoms()
    boxed, near = own.copy(), own.copy()
    boxed.cell, boxed.pbc = 6 * np.eye(3), True
    near.positions[1] += 0.02
    for atoms in (ase_molecule("NH3"), own[[1, 0, 2]], own[[0, 2, 1]], boxed):
        with pytest.raises(InputError, match="do not match the structure"):
            _run(calculator, atoms)
    for name, value in {"basis": "ccecp-cc-pvtz", "ecp": None, "spin": 2, "charge": 2}.items():
        with pytest.raises(InputError, match=f"leave {name} out|it has electrons"):
            _run(QMC(wavefunction=water(), **QUICK, **{name: value}))
    with pytest.warns(QMCWarning, match="carried over"):
        _run(calculator, near)
    calculator.set(wavefunction=None)
    assert _run(calculator, ase_molecule("H2"))["forces"].shape == (2, 3)


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "in.h5", fields_of(water()))
    return lambda line: (main(f"{line} {QUICK_OPTIONS}".split()), *capsys.readouterr())


def test_the_command_takes_the_geometry_and_exports(command):
    # In single precision, chains part ways over the last digits of their orbitals.
    status, out, _ = command("run in.h5 --json --export-trexio out --precision double")
    assert status == 0
    assert energy_of(import_wavefunction("out")) == pytest.approx(water().e_tot, abs=1e-7)
    again = json.loads(command("run out --json --precision double")[1])
    np.testing.assert_allclose(again["forces"], json.loads(out)["forces"], atol=1e-5)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run notes.h5", "not a TREXIO file"),
        ("run H2 --wavefunction in.h5", "do not match the structure"),
        ("run in.h5 --export-trexio in.h5 --overwrite", "also an input"),
        ("run H2O --wavefunction in.h5 --output in.h5 --overwrite", "also an input"),
        ("run H2 --export-trexio in.h5", "exists"),
        ("run H2 --export-trexio notes.h5 --overwrite", "not replaced"),
        ("run H2 --export-trexio absent/a.h5", "cannot write"),
        ("run H2 --export-trexio a.h5 --ansatz agp", "holds determinants"),
        ("run H2 --export-trexio a.h5 --twists 2 2 2", "one twist"),
    ],
)
def test_the_command_refuses_in_one_line_before_any_work(command, line, cause):
    Path("notes.h5").write_text("precious")
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_two_ranks_import_and_export(tmp_path):
    source = write(tmp_path / "in", fields_of(stretched_h2()))
    launch = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-m", "qmcforce", "run"]
    line = [*launch, source, "--export-trexio", tmp_path / "out.h5", *QUICK_OPTIONS.split()]
    subprocess.run(line, cwd=Path(__file__).parents[2], check=True, timeout=600, stdin=subprocess.DEVNULL)
    assert energy_of(import_wavefunction(tmp_path / "out.h5")) == pytest.approx(
        stretched_h2().e_tot, abs=1e-7
    )
