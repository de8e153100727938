import json

import ase.io
import pytest
from ase.io.cube import read_cube_data
from ase.units import Bohr, Hartree

from qmcforce.calculators import QMC
from qmcforce.cli import main as entry
from support import exact_observables as exact

BARE = "--no-jastrow --optimize none --mean-field hf"


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (entry.main(f"observe --seed 1 --threads 1 {line}".split()), *capsys.readouterr())


def test_a_saved_wavefunction_is_observed_as_it_is(command, tmp_path):
    field = exact.unrestricted(exact.H3)
    exact.holding_unrestricted(exact.H3, field).save("h3.h5")
    status, out, _ = command("h3.h5 --samples 20000 --output out --comment radical --json")
    results = json.loads(out)
    assert (status, results) == (0, json.loads((tmp_path / "out/results.json").read_text()))
    exact.assert_agrees(results, "spin_squared", field.spin_square()[0], 0.012)
    density, atoms = read_cube_data("out/spin_density.cube")
    assert density.sum() * (0.25 / Bohr) ** 3 == pytest.approx(1, abs=0.01)
    assert atoms.positions == pytest.approx(exact.H3.positions, abs=1e-5)


def test_a_saved_ion_keeps_the_charge_and_spin_that_its_atoms_gave_it(command):
    ion = exact.H3.copy()
    ion.set_initial_charges([1, 0, 0])
    ion.set_initial_magnetic_moments([1, 1, 0])
    exact.evaluated(ion, basis="6-31g", **exact.BARE).save("ion.h5")
    status, out, _ = command("ion.h5 --samples 256 --quantities spin-squared")
    assert (status, out.split()[:2]) == (0, ["<S^2>", "2.00000000"])


def test_a_projection_is_labelled_in_the_table(command):
    status, out, err = command(f"H2 {BARE} --samples 1000 --method lrdmc")
    assert status == 0
    assert "Dipole z" in out
    assert "approximate: extrapolated, fixed-node, finite-spacing" in out
    assert err.count("projection at lattice_spacing_bohr 0.25 ...") == 1


def test_two_structures_are_compared(command):
    energies = []
    for length in (0.9, 0.95):
        atoms = ase.Atoms("H2", [[0, 0, 0], [0, 0, length]])
        ase.io.write(f"{length}.xyz", atoms)
        energies.append(exact.unrestricted(atoms, **exact.CCECP, spin=0).e_tot * Hartree)
    status, out, _ = command(f"0.9.xyz --compare 0.95.xyz {BARE} --ecp ccecp --samples 10000 --json")
    assert status == 0
    exact.assert_agrees(json.loads(out), "energy_difference", energies[1] - energies[0], 0.02)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("H2 --quantities dipol", "did you mean 'dipole'"),
        ("H2 --quantities berry_phase", "no Berry phase"),
        ("H2 --quantities density", "needs --output"),
        ("H2 --output new --grid-spacing 0.001", "the limit is"),
        ("H2 --output old", "results.json exists"),
        ("H2 --output old/results.json", "not a folder"),
        ("H2 --overwrite", "needs --output"),
        ("H2 --comment text", "for cube files"),
        ("H2 --method lrdmc --lattice-spacing-bohr 5", "too coarse"),
        ("H2 --compare H2 --method dmc", "nothing else"),
        ("H2 --compare H2O", "same symbols"),
        ("cell.xyz --quantities dipole", "no dipole"),
        ("cell.xyz --wavevector-cutoff 1000", "limit of 20000"),
        ("cell.xyz --wavevector-cutoff 0.1", "shortest wavevector"),
    ],
)
def test_bad_input_is_refused_before_any_work(command, monkeypatch, tmp_path, line, message):
    monkeypatch.setattr(QMC, "calculate", lambda *_: pytest.fail("the run began"))
    ase.io.write("cell.xyz", ase.Atoms("H2", [[0, 0, 0], [0, 0, 0.7]], cell=[2, 2, 2], pbc=True))
    (tmp_path / "old").mkdir()
    (tmp_path / "old/results.json").write_text("kept")
    status, _, err = command(line)
    assert (status, err.count("\n")) == (2, 1)
    assert message in err
