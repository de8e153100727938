import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.errors import InputError, QMCWarning
from qmcforce.settings import Settings
from qmcforce.system import System


def describe(atoms, **options):
    return System.from_atoms(atoms, Settings.create(**options))


def pair(symbols="H2", second=(0, 0, 0.74), **options):
    return Atoms(symbols, [(0, 0, 0), second], **options)


def test_water_has_ccecp_on_every_atom():
    atoms = molecule("H2O")
    system = describe(atoms)
    assert system.ecp == {"H": "ccecp", "O": "ccecp"}
    assert system.basis == {"H": "ccecp-cc-pvdz", "O": "ccecp-cc-pvdz"}
    assert system.charges.tolist() == system.mol.atom_charges().tolist() == [6, 1, 1]
    assert (system.n_up, system.n_down, system.periodic) == (4, 4, False)
    assert np.array_equal(system.mol.atom_coords(), atoms.positions / Bohr)


@pytest.mark.parametrize(
    ("atoms", "options", "basis", "ecp"),
    [
        (pair(), {}, {"H": "cc-pvdz"}, {}),
        (pair(cell=[3, 3, 3], pbc=True), {}, {"H": "dense-dz"}, {}),
        (pair(), {"basis": "Dense_DZ"}, {"H": "Dense_DZ"}, {}),
        (molecule("OH"), {"ecp": {"O": "bfd"}}, {"H": "cc-pvdz", "O": "bfd-vdz"}, {"O": "bfd"}),
        (pair("HI"), {"ecp": "def2-svp"}, {"H": "cc-pvdz", "I": "def2-svp"}, {"I": "def2-svp"}),
        (molecule("LiH"), {"ecp": None, "basis": {"H": "6-31g"}}, {"H": "6-31g", "Li": "cc-pvdz"}, {}),
    ],
)
def test_automatic_choices(atoms, options, basis, ecp):
    system = describe(atoms, **options)
    assert (system.basis, system.ecp) == (basis, ecp)


def test_cartesian_suffix():
    assert describe(Atoms("O"), basis="ccecp-cc-pvdz").mol.nao == 13
    assert describe(Atoms("O"), basis="ccecp-cc-pvdz:cartesian").mol.nao == 14


@pytest.mark.parametrize(
    ("atoms", "options", "electrons"),
    [
        (molecule("O2"), {}, (7, 5)),
        (molecule("O2"), {"spin": 0}, (6, 6)),
        (molecule("OH"), {"charge": -1, "basis": "ccecp-aug-cc-pvdz"}, (4, 4)),
        (Atoms("H"), {}, (1, 0)),
        (pair(charges=[0.5, 0.5]), {}, (1, 0)),
        (pair(magmoms=[-1, -1]), {}, (2, 0)),
    ],
)
def test_charge_and_spin(atoms, options, electrons):
    system = describe(atoms, **options)
    assert (system.n_up, system.n_down) == system.mol.nelec == electrons


def test_identity_survives_json_and_ignores_geometry():
    identity = describe(pair()).identity()
    assert json.loads(json.dumps(identity)) == identity == describe(pair(second=(1, 0, 0))).identity()
    assert identity != describe(pair(), spin=2).identity()
    assert identity != describe(pair(), basis="cc-pvdz:cartesian").identity()


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.tuples(*[st.integers(-6, 6)] * 3), st.sampled_from([1, -1]))
def test_lattice_is_reduced_and_positions_are_not_wrapped(shears, hand):
    a, b, c = shears
    cell = np.array([[1, 0, 0], [a, 1, 0], [b, c, hand]]) @ np.diag([3.0, 3.5, 4.0])
    atoms = pair(second=(-7.0, 20.0, 0.7), cell=cell, pbc=True)
    system = describe(atoms)
    assert np.sort(np.linalg.norm(system.lattice, axis=1)) * Bohr == pytest.approx([3, 3.5, 4])
    assert system.volume * Bohr**3 == pytest.approx(42)
    assert np.array_equal(system.cell, cell / Bohr)
    assert np.array_equal(system.mol.atom_coords(), atoms.positions / Bohr)


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (Atoms(), {}, "no atoms"),
        (Atoms("X"), {}, "not a known element"),
        (pair(second=(0, np.nan, 0)), {}, "atom 1 are not finite"),
        (pair(second=(0, 0, 0.01)), {}, "overlap"),
        (pair(second=(6.01, 3, 0), cell=[3, 3, 3], pbc=True), {}, "overlap.*periodic images"),
        (pair(pbc=True), {}, "no volume"),
        (pair(cell=[[3, 0, 0], [0, 3, 0], [3, 3, 0]], pbc=True), {}, "no volume"),
        (pair(cell=[3, 0.01, 3], pbc=True), {}, "its own image"),
        (pair(cell=[3, 3, np.inf], pbc=True), {}, "not finite"),
        (pair(), {"twist": (0.1, 0, 0)}, "twist needs a periodic cell"),
        (pair(), {"twists": (2, 2, 2)}, "twist needs a periodic cell"),
        (pair(), {"basis": "cc-pvxz"}, "Unknown basis 'cc-pvxz' for H"),
        (pair(), {"basis": "6-31g(nonsense"}, "Unknown basis"),
        (Atoms("O"), {"basis": "dense-dz"}, "Unknown basis"),
        (Atoms("O"), {"basis": "ccecp-cc-pv5z"}, "up to g"),
        (Atoms("O"), {"basis": "ccecp-cc-pvdz", "ecp": None}, "no core functions"),
        (Atoms("I"), {"basis": "def2-svp", "ecp": None}, "no core functions"),
        (Atoms("I"), {"ecp": None}, "no automatic basis"),
        (molecule("OH"), {"basis": {"H": "6-31g:cartesian", "O": "bfd-vdz"}}, "cannot be mixed"),
        (Atoms("O"), {"ecp": "nonsense"}, "no semilocal pseudopotential 'nonsense'"),
        (Atoms("O"), {"ecp": "cc-pvdz"}, "no semilocal pseudopotential"),
        (Atoms("Og"), {}, "no semilocal pseudopotential 'ccecp' for Og"),
        (Atoms("Na"), {"ecp": "lanl2dz"}, "1/r.2.*ccECP"),
        (pair(), {"charge": 2}, "no electrons"),
        (pair(), {"charge": -5, "basis": "sto-3g"}, "do not fit"),
        (pair(), {"spin": 1}, "impossible"),
        (pair(), {"spin": 4}, "impossible"),
        (pair(magmoms=[1, 0]), {}, "magnetic moments"),
        (pair(charges=[0.3, 0]), {}, "whole number"),
        (pair(charges=[1, 0]), {"charge": -1}, "initial charges"),
    ],
)
def test_bad_input_is_named(atoms, options, message):
    with pytest.raises(InputError, match=message):
        describe(atoms, **options)


def test_warnings():
    with pytest.warns(QMCWarning, match="neutralising background"):
        describe(pair(cell=[3, 3, 3], pbc=True), charge=1)
    with pytest.warns(QMCWarning, match="all-electron O"):
        describe(molecule("H2O"), basis="cc-pvtz")
