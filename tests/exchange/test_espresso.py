"""Folders that the real pw.x wrote, for two carbon atoms at 16 Ry.

`grid` is from version 7.5 with HDF5: 3 × 1 × 1 k-points, of which it stored two. `gamma` is from 6.7 without:
a triplet at Γ, with half of the waves. `reduced` has the three points that symmetry leaves of 2 × 2 × 2.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase.units import Bohr, Hartree

from qmcforce.calculators import QMC
from qmcforce.cli.main import main
from qmcforce.errors import InputError
from qmcforce.exchange.espresso import read_espresso
from qmcforce.observables import observe

FOLDERS = Path(__file__).parents[1] / "fixtures" / "espresso"
BARE = {"jastrow": False, "optimize": "none", "precision": "double", "seed": 1, "threads": 1}


def kinetic_energy(read):
    waves = 2 * np.pi * np.linalg.inv(read.atoms.cell / Bohr).T
    by_spin = [
        sum(
            (np.abs(own.coefficients) ** 2 @ (((own.indices + read.twist) @ waves) ** 2).sum(axis=1)).sum()
            for own in spin
        )
        for spin in read.orbitals.spins
    ]
    return np.mean(by_spin) * Hartree


def test_a_grid_becomes_a_supercell_with_the_density_of_the_primitive_cell():
    read = read_espresso(FOLDERS / "grid.save")
    assert (len(read.atoms), read.twist, read.electrons) == (6, (0, 0, 0), (12, 12))
    shape = (60, 20, 20)
    orbitals = np.array(
        [
            np.fft.ifftn(own, norm="forward")
            for own in read.orbitals.transforms(0, np.eye(3, dtype=int), shape)
        ]
    )
    flat = orbitals.reshape(12, -1)
    np.testing.assert_allclose(flat.conj() @ flat.T / flat.shape[1], np.eye(12), atol=1e-8)
    density = (np.abs(orbitals) ** 2).sum(axis=0)
    np.testing.assert_allclose(density, np.roll(density, 20, axis=0), atol=1e-8)
    with h5py.File(FOLDERS / "grid.save" / "charge-density.hdf5") as file:
        indices, theirs = file["MillerIndices"][...], file["rhotot_g"][...].view(complex)
    ours = np.fft.fftn(density[:20], norm="forward")[tuple(indices.T)]
    np.testing.assert_allclose(ours / ours[0], theirs / theirs[0], atol=1e-5)


def test_a_polarised_run_at_gamma_is_real_and_whole():
    read = read_espresso(FOLDERS / "gamma.save" / "data-file-schema.xml")
    assert (read.electrons, read.orbitals.is_real, read.ecp) == ((5, 3), True, {"C": "ccecp"})
    assert [len(spin[0].coefficients) for spin in read.orbitals.spins] == [5, 3]


def test_the_sampled_kinetic_energy_is_that_of_the_plane_waves(tmp_path):
    calculator = QMC(wavefunction=FOLDERS / "grid.save", samples=256, **BARE)
    atoms = calculator.get_atoms()
    assert np.abs(atoms.get_forces().sum(axis=0)).max() < 1e-6
    assert calculator.results["forces_approximation"] == "frozen-orbitals"
    calculator.save(tmp_path / "waves.h5")
    again = QMC(wavefunction=tmp_path / "waves.h5", samples=256, compute_forces=False, **BARE)
    again.get_potential_energy(atoms)
    found, expected = (
        observe(again, "energy", samples=8192),
        kinetic_energy(read_espresso(FOLDERS / "grid.save")),
    )
    assert abs(found["kinetic_energy"] - expected) < 4 * found["kinetic_energy_error"] < 0.01 * expected


def test_atoms_that_have_moved_are_refused(tmp_path, capsys):
    atoms = QMC(wavefunction=FOLDERS / "gamma.save").get_atoms()
    atoms.positions += 0.1
    with pytest.raises(InputError, match="belong to one geometry"):
        atoms.get_forces()
    assert main(["relax", str(FOLDERS / "gamma.save"), "--output", str(tmp_path / "run.h5")]) == 2
    assert "cannot move" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("settings", [{"optimize": "all"}, {"backflow": True}, {"ansatz": "agp"}])
def test_the_orbitals_cannot_be_changed(settings):
    with pytest.raises(InputError, match="stay as they are"):
        QMC(wavefunction=FOLDERS / "gamma.save", **settings).get_atoms().get_forces()


def edited(old, new):
    def edit(folder):
        path = folder / "data-file-schema.xml"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    return edit


def cut(name):
    return lambda folder: (folder / name).write_bytes((folder / name).read_bytes()[:1500])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("reduced", lambda folder: None, "not a whole grid"),
        ("grid", lambda folder: (folder / "wfc2.hdf5").unlink(), "lacks wfc2"),
        ("grid", cut("wfc1.hdf5"), "wfc1.hdf5 is damaged"),
        ("gamma", cut("wfcdw1.dat"), "wfcdw1.dat is damaged"),
        ("gamma", cut("data-file-schema.xml"), "xml is damaged"),
        ("gamma", edited("C.ccECP.upf", "C.pbe-rrkjus.UPF"), "only for ccECP and BFD"),
        ("gamma", edited("<uspp>false", "<uspp>true"), "ultrasoft"),
        ("gamma", edited("<convergence_achieved>true", "<convergence_achieved>false"), "did not converge"),
        ("grid", edited('name="C"', 'name="N"'), "cores differ"),
    ],
)
def test_a_folder_that_cannot_serve_is_refused_with_the_reason(tmp_path, name, change, message):
    folder = shutil.copytree(FOLDERS / f"{name}.save", tmp_path / "own.save")
    change(folder)
    with pytest.raises(InputError, match=f"cannot use .*own.save: .*{message}"):
        QMC(wavefunction=folder)
