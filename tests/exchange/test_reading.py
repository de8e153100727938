"""Conventions and refusals. Nothing is sampled: an imported Φ must have its source's exact energy."""

import copy
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci, mcscf, scf
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc import scf as periodic_scf

from qmcforce.calculators import QMC
from qmcforce.errors import InputError, QMCWarning
from qmcforce.realspace.state.importing import implied_settings, import_wavefunction
from qmcforce.realspace.state.trexio_writer import write_trexio
from qmcforce.system import as_atoms
from support import foreign_files as fixtures
from support.foreign_files import CCECP, WATER, fields_of, molecule, water, write
from support.foreign_oracles import amplitudes_of, energy_of, followed, orbitals_of

OH, LIH = "O 0 0 0; H 0.9 1.1 1.2", "Li 0 0 0; H 1.4 1.8 1.9"
METHODS = {
    "pseudopotentials": water,
    "Cartesian": lambda: scf.RHF(molecule(WATER, cart=True, **CCECP)).run(),
    "one core only": lambda: scf.RHF(
        molecule(WATER, basis={"O": "bfd-vdz", "H": "6-31g"}, ecp={"O": "bfd"})
    ).run(),
    "p projector": lambda: scf.RHF(molecule("Cl 0 0 0; H 1 1.5 1.6", **CCECP)).run(),
    "general contractions": lambda: scf.RHF(molecule(LIH, basis="cc-pvdz")).run(),
    "a basis per atom": lambda: scf.RHF(
        molecule("H1 0 0 0; H2 1 1 0", basis={"H1": "sto-3g", "H2": "cc-pvdz"})
    ).run(),
    "anion": lambda: scf.RHF(molecule(OH, charge=-1, **CCECP)).run(),
    "open shell": lambda: scf.ROHF(molecule(OH, spin=1, **CCECP)).run(),
    "unrestricted": lambda: scf.UHF(molecule(OH, spin=1, **CCECP)).run(),
    "more down than up": lambda: scf.UHF(molecule("Li 0 0 0", spin=-1, basis="6-31g")).run(),
    "one electron": lambda: scf.ROHF(molecule("H 0 0 0", spin=1, basis="cc-pvdz")).run(),
    "CASCI": lambda: mcscf.CASCI(water(), 5, 6).run(),
    "CASSCF": fixtures.stretched_h2,
    "open-shell CASCI": lambda: mcscf.CASCI(scf.ROHF(molecule(OH, spin=1, **CCECP)).run(), 5, 5).run(),
}


def _exported(snapshot, path):
    write_trexio(path, snapshot.system(), snapshot.parameters.orbitals[0])
    return import_wavefunction(path)


@pytest.mark.parametrize("name", METHODS)
def test_objects_files_and_exports_keep_the_energy(name, tmp_path):
    method = METHODS[name]()
    fields = fields_of(method)
    snapshots = [
        import_wavefunction(s)
        for s in (method, write(tmp_path / "a.h5", fields), write(tmp_path / "a", fields))
    ]
    snapshots += [_exported(snapshots[1], tmp_path / "b.h5"), _exported(snapshots[0], tmp_path / "b")]
    assert [energy_of(snapshot) for snapshot in snapshots] == pytest.approx([method.e_tot] * 5, abs=1e-7)
    implied = implied_settings(snapshots[1])
    assert (implied["charge"], implied["spin"]) == (method.mol.charge, abs(method.mol.spin))
    assert implied["ansatz"] == ("multideterminant" if "CAS" in name else "sd")


@pytest.mark.parametrize("name", fixtures.EXTERNAL_ENERGIES)
@pytest.mark.skipif(not fixtures.EXTERNAL_EXPECTED, reason=fixtures.EXTERNAL_ABSENT)
def test_files_by_other_people_have_their_energies(name):
    energy = energy_of(import_wavefunction(fixtures.EXTERNAL / name))
    assert energy == pytest.approx(fixtures.EXTERNAL_ENERGIES[name], abs=1e-6)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    kinds=st.lists(
        st.sampled_from([(l, n) for n in (0, 2, 4) for l in range(5 - n)]), min_size=2, max_size=5
    ),
    cartesian=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_any_shells_give_the_specified_orbital(tmp_path_factory, kinds, cartesian, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("shells")
    shells = [(i % 2, *kind, rng.uniform(0.6, 2, 3), rng.uniform(0.2, 1, 3)) for i, kind in enumerate(kinds)]
    fields = {
        "nucleus_num": 2,
        "nucleus_label": ["H", "He"],
        "nucleus_coord": np.array([[0, 0, 0], [0.6, 0.7, 0.9]]),
    }
    fields |= {"electron_up_num": 1, "electron_dn_num": 0} | fixtures.basis_fields(shells, cartesian, rng)
    grid = 0.3 * (np.indices((31,) * 3).reshape(3, -1).T - 13.7)
    coefficients = rng.normal(size=fields["ao_num"])
    values = fixtures.function_values(fields, grid) @ coefficients
    norm = np.sqrt(0.3**3 * values @ values)
    snapshot = import_wavefunction(
        write(folder / "a.h5", fields | {"mo_num": 1, "mo_coefficient": coefficients / norm})
    )
    for own in (snapshot, _exported(snapshot, folder / "b.h5")):
        found = own.system().mol.eval_gto("GTOval", grid[::50]) @ orbitals_of(own)[0][:, 0]
        np.testing.assert_allclose(found * np.sign(found @ values[::50]), values[::50] / norm, atol=1e-4)


def _cell_field(twist):
    """Core orbitals stand in for converged ones. The cell is not reduced, and an atom lies outside it."""
    lattice = np.array([[4.6, 0, 0], [5.3, 4.9, 0], [0.4, -0.5, 5.3]])
    atoms = "H 0.1 0.2 0; H 1.3 0.9 0.4; H 2.6 2.9 2.4; H -1.7 2.4 3.9"
    cell = periodic_gto.M(atom=atoms, a=lattice, unit="bohr", basis="6-31g", verbose=0)
    field = periodic_scf.RHF(cell, kpt=cell.get_abs_kpts(twist))
    field.mo_energy, field.mo_coeff = field.eig(cell.pbc_intor("int1e_kin", kpts=field.kpt), field.get_ovlp())
    field.mo_coeff = field.mo_coeff * np.exp(1j * np.arange(cell.nao))
    field.mo_occ, field.converged = 2.0 * (np.arange(cell.nao) < 2), True
    return field


@pytest.mark.parametrize("twist", [(0, 0, 0), (0.25, 0.1, -0.3), (0.5, 0, 0)])
def test_a_cell_keeps_its_twist_and_its_determinant(twist, tmp_path):
    field, electrons = _cell_field(twist), np.random.default_rng(0).uniform(-3, 8, (6, 4, 3))
    rows = field.mol.pbc_eval_gto("GTOval", electrons.reshape(-1, 3), kpt=field.kpt) @ field.mo_coeff[:, :2]
    expected = np.linalg.det(rows.reshape(6, 2, 2, 2)).prod(axis=1)
    snapshots = [import_wavefunction(field), import_wavefunction(write(tmp_path / "a.h5", fields_of(field)))]
    for snapshot in (*snapshots, _exported(snapshots[0], tmp_path / "b")):
        assert snapshot.parameters.orbitals[0].twist == twist
        assert np.iscomplexobj(orbitals_of(snapshot)[0]) == any(twist)
        np.testing.assert_allclose(amplitudes_of(snapshot, electrons), expected / expected[0], rtol=1e-5)


def test_a_wrong_twist_is_caught(tmp_path):
    fields = fields_of(_cell_field((0.25, 0.1, -0.3)))
    with pytest.raises(InputError, match="not orthonormal"):
        QMC(wavefunction=write(tmp_path / "a.h5", fields | {"pbc_k_point": -fields["pbc_k_point"]}))
    with pytest.raises(InputError, match="2 k-points"):
        QMC(
            wavefunction=write(tmp_path / "b.h5", fields | {"pbc_k_point_num": 2, "pbc_k_point": np.zeros(6)})
        )


def test_optional_fields_may_be_absent_and_orbitals_in_any_order(tmp_path):
    fields = fields_of(water())
    order = np.random.default_rng(0).permutation(fields["mo_num"])
    shuffled = {name: fields[name][order] for name in ("mo_coefficient", "mo_occupation", "mo_energy")}
    variants = [
        shuffled,
        shuffled | {"mo_occupation": None},
        dict.fromkeys(
            ["mo_occupation", "mo_energy", "mo_spin", "basis_r_power", "pbc_periodic", "nucleus_label"]
        ),
        {"nucleus_charge": np.array([8.0, 1, 1])},
    ]
    for index, changes in enumerate(variants):
        snapshot = import_wavefunction(write(tmp_path / f"{index}.h5", fields | changes))
        assert energy_of(snapshot) == pytest.approx(water().e_tot, abs=1e-7)


def test_fractional_occupations_are_filled_with_a_warning(tmp_path):
    fields = fields_of(water())
    fields["mo_occupation"] = fields["mo_occupation"] + np.pad([-0.3, 0.3], (3, fields["mo_num"] - 5))
    with pytest.warns(QMCWarning, match="by up to 0.3"):
        snapshot = import_wavefunction(write(tmp_path / "a.h5", fields))
    assert energy_of(snapshot) == pytest.approx(water().e_tot, abs=1e-7)


def test_determinants_may_repeat_and_reach_beyond_one_word(tmp_path):
    method = fixtures.stretched_h2()
    fields = fields_of(method)
    padded = np.pad(fields["mo_coefficient"], [(63, 0), (0, 0)])
    halves = 2 * [(c / 2, [up[0] + 63], [down[0] + 63]) for c, up, down in fields["determinants"]]
    fields |= {"mo_num": len(padded), "mo_coefficient": padded, "mo_spin": None, "determinants": halves}
    assert energy_of(import_wavefunction(write(tmp_path / "a.h5", fields))) == pytest.approx(
        method.e_tot, abs=1e-7
    )


def test_other_active_space_solvers(tmp_path):
    selected = mcscf.CASCI(water(), 6, 6)
    selected.fcisolver = fci.SCI(water().mol).set(select_cutoff=0.02, ci_coeff_cutoff=0.02)
    unrestricted = mcscf.UCASCI(scf.UHF(molecule(OH, spin=1, **CCECP)).run(), 4, 3)
    for index, method in enumerate((selected.run(), unrestricted.run())):
        snapshot = import_wavefunction(method)
        for own in (snapshot, _exported(snapshot, tmp_path / f"{index}.h5")):
            assert energy_of(own) == pytest.approx(method.e_tot, abs=1e-7)


def _without(*groups):
    return lambda fields: {name: None for name in fields if name.partition("_")[0] in groups}


@pytest.mark.parametrize("name", ["a.h5", "a"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (_without("mo"), "the mo group is missing"),
        (_without("ao", "mo"), "the ao group is missing"),
        (_without("basis", "ao", "mo"), "the basis group is missing"),
        (_without("electron"), "the electron group is missing"),
        (_without("ecp"), "charge of 6, and the ecp group is missing"),
        (lambda _: {"basis_exponent": None}, "basis.exponent is missing"),
        (lambda _: {"basis_type": "PW"}, "plane waves"),
        (lambda _: {"basis_type": "Numerical"}, "numerical orbitals"),
        (lambda _: {"basis_type": "Slater"}, "Slater-type"),
        (lambda _: {"ao_normalization": None}, "not orthonormal"),
        (lambda f: {"nucleus_coord": 0.529 * f["nucleus_coord"]}, "not orthonormal"),
        (lambda f: {"mo_coefficient": np.nan * f["mo_coefficient"]}, "not finite"),
        (lambda f: {"mo_coefficient": 0 * f["mo_coefficient"]}, "not orthonormal"),
        (lambda _: {"ao_cartesian": 1}, "does not fit a Cartesian shell"),
        (lambda f: {"basis_r_power": f["basis_r_power"] + 1}, "only even powers"),
        (lambda f: {"basis_r_power": f["basis_r_power"] + 4}, "up to g"),
        (lambda f: {"basis_nucleus_index": f["basis_nucleus_index"] + 1}, "outside 0 to 2"),
        (lambda _: {"nucleus_label": ["O", "H", "X"]}, "ghost atoms"),
        (lambda _: {"electron_up_num": 5}, "occupations add up to 8"),
        (lambda f: {"ecp_power": f["ecp_power"] - 1}, "diverges"),
        (lambda f: {"ecp_exponent": f["ecp_exponent"] * (1 + f["ecp_nucleus_index"])}, "must share one"),
        (lambda _: {"pbc_periodic": 1}, "the cell group is missing"),
        (lambda _: {"determinants": [(0.0, range(4), range(4))]}, "vanish"),
    ],
)
def test_a_bad_file_is_refused_by_name(change, cause, name, tmp_path):
    fields = fields_of(water())
    with pytest.raises(InputError, match=f"cannot use .*{name}: .*{cause}"):
        QMC(wavefunction=write(tmp_path / name, fields | change(fields)))


def test_what_is_not_trexio_is_refused(tmp_path, monkeypatch):
    good = write(tmp_path / "good.h5", fields_of(water()))
    (tmp_path / "text.h5").write_text("3\nwater\n")
    (tmp_path / "cut.h5").write_bytes(good.read_bytes()[:5000])
    for name, cause in (("text.h5", "not a TREXIO"), ("cut.h5", "truncated"), (".", "not a TREXIO")):
        with pytest.raises(InputError, match=cause):
            QMC(wavefunction=tmp_path / name)
    monkeypatch.setitem(sys.modules, "trexio", None)
    with pytest.raises(InputError, match="pip install trexio"):
        QMC(wavefunction=good)


@pytest.mark.parametrize("group", ["nucleus", "basis", "ecp", "ao", "mo"])
def test_a_group_that_was_removed_is_named(group, tmp_path):
    fields = fields_of(water())
    with h5py.File(write(tmp_path / "a.h5", fields), "r+") as file:
        del file[group]
    (write(tmp_path / "a", fields) / f"{group}.txt").unlink()
    for name in ("a.h5", "a"):
        with pytest.raises(InputError, match=f"the {group} group is missing"):
            QMC(wavefunction=tmp_path / name)


def test_a_truncated_text_file_is_refused(tmp_path):
    orbitals = write(tmp_path / "a", fields_of(water())) / "mo.txt"
    orbitals.write_bytes(orbitals.read_bytes()[:3000])
    with pytest.raises(InputError, match=r"damaged|missing"):
        QMC(wavefunction=tmp_path / "a")


def test_a_twisted_determinant_survives_a_shift_and_wrapping():
    snapshot, twist = import_wavefunction(_cell_field((0.25, 0.1, -0.3))), (0.25, 0.1, -0.3)
    atoms = as_atoms(snapshot.identity["symbols"], snapshot.positions + 0.4, snapshot.cell)
    atoms.wrap()
    electrons = np.random.default_rng(0).uniform(-3, 8, (6, 4, 3))
    for optimize in ("none", "all"):
        moved = followed(snapshot, atoms, twist=twist, optimize=optimize)
        np.testing.assert_allclose(
            amplitudes_of(moved, electrons + 0.4), amplitudes_of(snapshot, electrons), rtol=0.02
        )


def _changed(method, **attributes):
    return copy.copy(method).set(**attributes)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: water().mol, "not a mean field"),
        (lambda: scf.RHF(water().mol), "not converged"),
        (lambda: _changed(water(), converged=False), "not converged"),
        (lambda: _changed(water(), mo_coeff=1.01 * water().mo_coeff), "not orthonormal"),
        (lambda: scf.addons.convert_to_ghf(water()), "mix the spins"),
        (lambda: _changed(fixtures.stretched_h2(), ci=2 * [fixtures.stretched_h2().ci]), "several states"),
        (lambda: scf.RHF(molecule("He 0 0 0; ghost-He 2 0 0")).run(), "ghost atoms"),
        (lambda: scf.RHF(molecule("He 0 0 0", basis="gth-dzvp", pseudo="gth-pade")).run(), "GTH"),
    ],
)
def test_a_bad_object_is_refused(make, cause):
    with pytest.raises(InputError, match=f"PySCF .*{cause}"):
        QMC(wavefunction=make())
