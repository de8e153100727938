import gzip
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.collections import g2
from ase.constraints import FixAtoms
from ase.units import Bohr
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.errors import InputError, QMCWarning
from qmcforce.structure.checks import looks_like_bohr
from qmcforce.structure.reading import read_frames, read_structure

POSITIONS = [[0, 0, 0.12], [0, 0.76, -0.48], [0, -0.76, -0.48]]
ROWS = "O 0.0 0.0 0.12\nH 0.0 0.76 -0.48\nH 0.0 -0.76 -0.48\n"
XYZ = "3\nMüller's water, in Å\n" + ROWS
EXTENDED = '3\nLattice="4.0 0 0 0 4.0 0 0 0 4.0" Properties=species:S:1:pos:R:3\n' + ROWS
POSCAR = """Müller's water
1.0
4.0 0 0
0 4.0 0
0 0 4.0
O H
1 2
Cartesian
0.0 0.0 0.12
0.0 0.76 -0.48
0.0 -0.76 -0.48
"""
CIF = """# Müller's water
data_water
_cell_length_a 4.0
_cell_length_b 4.0(1)
_cell_length_c 4.0
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
O 0.0 0.0 0.03 1.0
H 0.0 0.19 -0.12 1.0
H 0.0 -0.19 -0.12 .
"""
SAMPLES = {"w.xyz": XYZ, "w.extxyz": EXTENDED, "POSCAR": POSCAR, "w.cif": CIF}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_structure(name)


def assert_water(atoms, periodic):
    assert atoms.get_chemical_symbols() == ["O", "H", "H"]
    assert list(atoms.pbc) == [periodic] * 3
    np.testing.assert_allclose(atoms.cell, 4 * periodic * np.eye(3), atol=1e-12)
    shifts = atoms.positions - POSITIONS
    np.testing.assert_allclose((shifts + 2) % 4 - 2 if periodic else shifts, 0, atol=1e-12)


def relabelled(oxygen, hydrogen):
    return lambda text: (
        text.replace("O ", f"{oxygen} ").replace("\nH ", f"\n{hydrogen} ").replace(" H\n", f" {hydrogen}\n")
    )


HABITS = {
    "clean": str,
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "pasted": lambda text: text.replace(" -", "\xa0\u2212"),
    "blank lines": lambda text: f"\n \n{text}\n\n\t\n",
    "no last newline": str.rstrip,
    "lower case": str.lower,
    "labels": relabelled("O1", "H_2"),
    "atomic numbers": relabelled("8", "1"),
    "fortran": lambda text: text.replace("0.12", "1.2D-01").replace("4.0 ", "0.4d1 "),
}


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("name", SAMPLES)
def test_files_as_people_save_them_give_the_clean_result(name, habit):
    assert_water(read(name, HABITS[habit](SAMPLES[name])), periodic=name != "w.xyz")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("w.txt", XYZ),
        ("from_POSCAR.XYZ", XYZ),
        ("w@2.xyz", XYZ),
        ("w.xyz.gz", gzip.compress(XYZ.encode("utf-16"), mtime=0)),
        ("w.xyz", "\n3\n\n" + ROWS),
        ("w.xyz", XYZ.replace("8\n", "8 0.4\n\n")),
    ],
)
def test_other_names_and_layouts_of_xyz(name, content):
    assert_water(read(name, content), periodic=False)


@pytest.mark.parametrize("title", ["", "\n\n", "1", "1 2 3"])
def test_a_poscar_title_can_be_blank_or_a_number(title):
    assert_water(read("POSCAR", POSCAR.replace("Müller's water", title)), periodic=True)


def test_a_poscar_without_symbols_takes_them_from_its_title():
    assert_water(read("POSCAR", POSCAR.replace("O H\n", "").replace("Müller's water", "O H")), periodic=True)


@pytest.mark.parametrize("name", ["w.traj", "w.json", "w.db", "w.pdb", "w.xsf"])
def test_other_formats_go_through_ase(name):
    ase.io.write(name, Atoms("OH2", POSITIONS, cell=[4, 4, 4], pbc=True))
    assert_water(read_structure(name), periodic=True)
    if name not in ("w.traj", "w.db"):
        assert_water(read(name, Path(name).read_text().replace("\n", "\r\n").encode("utf-16")), periodic=True)


@pytest.mark.parametrize("name", ["w.extxyz", "CONTCAR"])
def test_constraints_and_velocities_survive(name):
    atoms = Atoms("OH2", POSITIONS, cell=[4, 4, 4], pbc=True, constraint=FixAtoms([0]))
    atoms.set_velocities(np.full((3, 3), 0.01))
    ase.io.write(name, atoms)
    found = read_structure(name)
    assert list(found.constraints[0].index) == [0]
    np.testing.assert_allclose(found.get_velocities(), atoms.get_velocities(), atol=1e-7)


def test_cif_symmetry_is_applied_and_capitals_are_not_cut():
    text = CIF[: CIF.index("O 0.0")].replace("loop_", "_space_group_IT_number 221\nloop_")
    atoms = read("a.cif", text.replace("4.0", "2.6") + "CL1 0 0 0 1\nD1 0.5 0 0 1\n")
    assert atoms.get_chemical_formula() == "H3Cl"
    np.testing.assert_allclose(atoms.get_masses(), [35.45, 2.014, 2.014, 2.014], atol=1e-3)


@pytest.mark.parametrize("name", SAMPLES)
def test_deuterium_is_hydrogen_with_its_own_mass(name):
    atoms = read(name, relabelled("O", "D")(SAMPLES[name]))
    assert_water(atoms, periodic=name != "w.xyz")
    np.testing.assert_allclose(atoms.get_masses(), [15.999, 2.014, 2.014], atol=1e-3)


@pytest.mark.parametrize(
    "comment",
    [
        "# CELL(abcABC): 5.0 6.0 7.0 80.0 95.0 70.0 Step: 4 Bead: 0 positions{angstrom} cell{atomic_unit}",
        "# CELL{H}: 5 1 2 0 6 0.5 0 0 7 x_centroid{angstrom} cell{nanometer}",
        "# CELL(GENH): 5 0 0 1 6 0 2 0.5 7 positions{atomic_unit} cell{angstrom}",
    ],
)
@pytest.mark.filterwarnings("ignore:the distances")
def test_ipi_files_mean_what_they_mean_to_ipi(comment):
    from ipi.utils.io import read_file

    atoms = read("init.xyz", f"3\n{comment}\n{ROWS}")
    with open("init.xyz") as file:
        reference = read_file("xyz", file)
    assert atoms.pbc.all()
    np.testing.assert_allclose(atoms.cell, np.array(reference["cell"].h).T * Bohr, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(
        atoms.positions.ravel(), np.array(reference["atoms"].q) * Bohr, rtol=1e-6, atol=1e-9
    )


def test_an_ipi_file_without_units_says_that_it_is_read_as_bohr():
    with pytest.warns(QMCWarning, match="no unit"):
        atoms = read("init.xyz", f"3\n# CELL(abcABC): 9 9 9 90 90 90\n{ROWS}")
    np.testing.assert_allclose(atoms.positions, np.array(POSITIONS) * Bohr)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        *[
            (name, text.replace("0.12", "0,12"), "0,12' has a decimal comma")
            for name, text in SAMPLES.items()
        ],
        *[(name, text.replace("O ", "Qq "), "'Qq' is not an element") for name, text in SAMPLES.items()],
        ("w.xyz", EXTENDED.replace("4.0", "4,0"), "line 2: '4,0' has a decimal comma"),
        ("w.xyz", EXTENDED.replace('"', ""), "quote at either end"),
        ("w.xyz", EXTENDED.replace(' 4.0"', '"'), "9 numbers, not 8"),
        ("w.xyz", EXTENDED.replace("pos:R:3", "pos:R:3:x:R:99999999999"), "more than 10000 columns"),
        ("w.xyz", XYZ * 2, "several frames"),
        ("w.xyz", " \n", "empty"),
        ("w.xyz", ROWS, "begins with the number of atoms"),
        ("w.xyz", "3\n" + ROWS, "only 2 follow"),
        ("w.xyz", "2\n\n" + ROWS, "line 5.*after the 2 atoms"),
        ("w.xyz", "0\n\n", "no atoms"),
        ("w.xyz", "1\n\nH,0,0,0\n", "4 columns separated by blanks"),
        ("w.xyz", "1\n\nO 8.0 0 0 0\n", "nuclear charge"),
        ("w.xyz", "99999999999\n\n" + ROWS, "limit of 2000"),
        ("w.xyz", "3\n# CELL(abcABC): 9 9 9 90 90 90 forces{atomic_unit}\n" + ROWS, "holds forces"),
        ("w.xyz", "3\n# CELL(abcABC): 9 9 9 30 30 90 positions{angstrom}\n" + ROWS, "no volume"),
        ("w.xyz", "3\npositions{furlong}\n" + ROWS, "unknown length unit"),
        ("POSCAR", POSCAR.replace("1 2", "1 99999999999"), "limit of 2000"),
        ("POSCAR", POSCAR.replace("1 2", "1 3"), "ends before atom 4 of 4"),
        ("POSCAR", POSCAR.replace("1 2", "1 1"), "more positions than the 2"),
        ("POSCAR", POSCAR.replace("Cartesian\n", ""), "expected 'Direct' or 'Cartesian'"),
        ("w.cif", CIF.replace("0.03 1.0", "0.03 0.5"), "O has a partial occupancy of 0.5"),
        ("w.cif", CIF.replace("0.03 1.0", "0.03 1.0 7"), "Wrong number"),
        ("w.cif", CIF.replace("_cell_length_a 4.0\n", ""), "complete cell"),
        ("w.cif", "data_nothing\n", "no structure"),
        ("w.traj", b"\0\1\2" * 30, "cannot read"),
        ("w.xyz.gz", XYZ, "cannot read"),
        ("notes.txt", "some words", "cannot tell the format"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_or_ambiguous_file_is_refused_with_its_cause(name, content, cause):
    with pytest.raises(InputError, match=cause):
        read(name, content)


def test_an_oversized_file_is_refused_packed_or_not(monkeypatch):
    monkeypatch.setattr("qmcforce.structure.reading.MAX_FILE_MIB", 1)
    content = XYZ.encode() + b"\n" * 2**20
    for name, data in (("w.xyz", content), ("w.xyz.gz", gzip.compress(content))):
        with pytest.raises(InputError, match="limit of 1 MiB"):
            read(name, data)


def test_frames_are_read_in_order_and_can_be_selected():
    Path("many.xyz").write_text("\n".join(f"1\n\nH {x} 0 0\n" for x in range(4)))
    assert [atoms[0].x for atoms in read_frames(Path("many.xyz"))] == [0, 1, 2, 3]
    assert [atoms[0].x for atoms in read_frames("many.xyz@1::2")] == [1, 3]
    assert [read_structure(f"many.xyz@{index}")[0].x for index in (0, 2, -1)] == [0, 2, 3]
    with pytest.raises(InputError, match="has 4"):
        read_structure("many.xyz@4")


def test_names_and_missing_files():
    Path("H2O").mkdir()
    assert read_structure("H2O") == molecule("H2O")
    assert read_structure("O2").get_initial_magnetic_moments().sum() == 2
    assert read_structure("Ti").get_initial_magnetic_moments().sum() == 2
    assert_water(read("NH3", XYZ), periodic=False)
    for name, cause in (("h2o", "did you mean 'H2O'"), ("w.xyz", "no file w.xyz"), (".", "folder")):
        with pytest.raises(InputError, match=cause):
            read_structure(name)


def test_doubtful_files_are_read_with_a_warning():
    ase.io.write("w.xyz", Atoms("OH2", np.array(POSITIONS) / Bohr))
    with pytest.warns(QMCWarning, match="look like bohr"):
        read_structure("w.xyz")
    with pytest.warns(QMCWarning, match="CA is read as the element Ca"):
        read("a.xyz", "1\n\nCA 0 0 0\n")


def test_bohr_is_told_from_angstrom_throughout_the_g2_set():
    molecules = [atoms for atoms in g2 if len(atoms) > 1]
    assert not any(map(looks_like_bohr, molecules))
    assert all(looks_like_bohr(Atoms(atoms.numbers, atoms.positions / Bohr)) for atoms in molecules)


@pytest.mark.filterwarnings("ignore::qmcforce.errors.QMCWarning")
def test_a_damaged_file_gives_atoms_or_an_input_error():
    @settings(derandomize=True, deadline=None, max_examples=300)
    @given(st.sampled_from(list(SAMPLES)), st.integers(0, 300), st.integers(0, 9), st.binary(max_size=3))
    def check(name, start, length, inserted):
        data = SAMPLES[name].encode()
        start %= len(data)
        try:
            atoms = read(name, data[:start] + inserted + data[start + length :])
        except InputError as error:
            assert name in str(error)
        else:
            assert 1 <= len(atoms) <= 3

    check()


def test_a_faulty_frame_costs_no_other_and_no_selection_hides_a_break():
    good = '1\npbc="F F F"\nH 0 0 0\n'
    Path("frames.xyz").write_text(good + good.replace("F F F", "F F") + 3 * good + "H 0 0 1\n" + good)

    def readable(selection):
        return [not isinstance(frame, InputError) for frame in read_frames(f"frames.xyz{selection}")]

    assert readable("") == [True, False, True, True, True, False]
    assert readable("@::2") == [True, True, True, False]
    assert readable("@2:5") == [True, True, True]
    for selection, line in (("@1", "line 5"), ("@-2", "line 16"), ("@9", "line 16")):
        with pytest.raises(InputError, match=line):
            read_structure(f"frames.xyz{selection}")
