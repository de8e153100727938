"""Inputs that would silently be another problem than the user's."""

import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from pyscf import gto, mcscf, qmmm, scf
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc import scf as periodic_scf

from qmcforce import meanfield
from qmcforce.calculators import QMC
from qmcforce.errors import InputError, QMCWarning
from qmcforce.settings import Settings
from qmcforce.system import System


def hydrogen(**options):
    return gto.M(atom="H 0 0 0; H 0 0.1 0.8", basis="6-31g", verbose=0, **options)


def with_charges():
    return qmmm.mm_charge(scf.RHF(hydrogen()), [[0, 0, 2.0]], [0.5])


def in_a_field(method):
    matrix = method.get_hcore() + 1e-3 * method.mol.intor("int1e_r")[2]
    method.get_hcore = lambda *_: matrix
    return method


def heavier():
    mol = hydrogen()
    mol._atm[0, gto.CHARGE_OF], mol.charge = 2, 1
    return scf.RHF(mol)


def cell():
    own = periodic_gto.M(atom="He 0 0 0.5", a=3 * np.eye(3), basis=[[0, [0.8, 1]]], mesh=[9] * 3, verbose=0)
    return periodic_scf.RHF(own)


@pytest.mark.parametrize(
    ("make", "term"),
    [
        (with_charges, "point charges"),
        (lambda: mcscf.CASCI(with_charges().run(), 2, 2), "point charges"),
        (lambda: scf.RHF(hydrogen()).x2c(), "relativistic terms"),
        (lambda: scf.RHF(hydrogen()).ddCOSMO(), "a solvent"),
        (lambda: scf.RHF(hydrogen(nucmod="G")), "nuclei of finite size"),
        (heavier, "altered nuclear charges"),
        (lambda: in_a_field(scf.RHF(hydrogen())), "a field or another one-electron term"),
        (lambda: in_a_field(mcscf.CASCI(scf.RHF(hydrogen()).run(), 2, 2)), "a field"),
        (lambda: in_a_field(cell()), "a field"),
    ],
)
def test_a_hamiltonian_with_a_further_term_is_refused(make, term):
    with pytest.raises(InputError, match=f"its Hamiltonian has {term}"):
        QMC(wavefunction=make().run())


@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.RHF(hydrogen()).density_fit(),
        lambda: scf.RHF(hydrogen(symmetry=True)).newton(),
        lambda: scf.RKS(hydrogen(ecp="ccecp"), xc="camb3lyp"),
        cell,
    ],
)
def test_other_ways_to_solve_the_plain_hamiltonian_are_accepted(make):
    method = make().run()
    assert len(QMC(wavefunction=method).get_atoms()) == method.mol.natm


def complaints(atoms, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QMCWarning)
        System.from_atoms(atoms, Settings.create(**settings))
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("element", "basis", "ecp", "cores"),
    [
        ("I", "def2-svp", "auto", (28, 46)),
        ("I", "def2-mtzvp", "auto", (28, 46)),
        ("I", "cc-pvdz-pp", "bfd", (28, 46)),
        ("Na", "ccecp-he-cc-pvdz", "ccecp", (2, 10)),
        ("Na", "ccecp-cc-pvdz", "ccecp-he", (10, 2)),
        ("Na", "gth-dzvp", "ccecp", (2, 10)),
        ("I", "def2-svp", "def2-svp", None),
        ("I", "bfd-vdz", "ccecp", None),
        ("Na", "auto", "ccecp-he", None),
    ],
)
def test_a_valence_basis_for_another_core_is_warned_of(element, basis, ecp, cores):
    text = complaints(Atoms(element), basis=basis, ecp=ecp)
    if cores is None:
        assert not text
    else:
        assert f"with {cores[0]} core electrons" in text
        assert f"has {cores[1]}." in text


def test_an_anion_in_the_default_basis_is_told_of_one_that_works():
    hydroxide = molecule("OH")
    assert complaints(hydroxide, charge=-1).endswith("set basis='ccecp-aug-cc-pvdz'")
    assert complaints(Atoms("H", charges=[-1])).endswith("set basis='aug-cc-pvdz'")
    assert complaints(Atoms("F"), charge=-1, ecp="bfd").endswith("choose one that has them")
    assert not complaints(hydroxide, charge=-1, basis="ccecp-aug-cc-pvdz")
    assert not complaints(hydroxide, charge=1)
    assert "diffuse" in complaints(hydroxide, charge=-1, basis={"H": "ccecp-cc-pvtz"})


@pytest.mark.parametrize("basis", ["6-31g(d)", "cc-pvdz@2s1p"])
def test_an_all_electron_basis_is_known_however_it_is_spelt(basis):
    assert "is made for all-electron Ne" in complaints(Atoms("Ne"), basis=basis)


def test_a_mean_field_that_settles_on_two_ions_is_warned_of():
    system = System.from_atoms(Atoms("H2", [[0, 0, 0], [0, 0, 15]]), Settings.create(basis="sto-3g"))
    with pytest.warns(QMCWarning, match=r"has an empty level .* below a filled one"):
        meanfield.solve(system, "lda")


def test_a_text_export_of_many_determinants_is_replaced_but_not_with_other_files_in_it(tmp_path):
    calculator, folder = QMC(wavefunction=mcscf.CASCI(scf.RHF(hydrogen()).run(), 2, 2).run()), tmp_path / "h2"
    calculator.export_trexio(folder)
    assert any(folder.glob("*.size"))
    calculator.export_trexio(folder, overwrite=True)
    assert QMC(wavefunction=folder).settings.ansatz == "multideterminant"
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="holds other files too"):
        calculator.export_trexio(folder, overwrite=True)
