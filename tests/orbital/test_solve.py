"""FCIDUMP files as several programs write them, and `solve`."""

import gzip
import itertools
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.units import Hartree
from pyscf import ao2mo, gto, scf
from pyscf.tools import fcidump

from qmcforce.calculators import solve
from qmcforce.cli.main import main
from qmcforce.errors import InputError
from qmcforce.orbital.afqmc.source import AuxiliaryWalk
from qmcforce.orbital.hamiltonian.fcidump import read_fcidump
from qmcforce.store import solution_file

QUICK = {"method": "afqmc", "afqmc_timestep_au": 0.05, "seed": 1, "target_energy_error": 0.02}
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def field():
    return scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)).run()


@pytest.fixture(scope="module")
def path(field, tmp_path_factory):
    """With the orbitals out of order, as a program that sorts them by symmetry has them."""
    path = tmp_path_factory.mktemp("dump") / "FCIDUMP"
    fcidump.from_mo(field.mol, str(path), field.mo_coeff[:, [3, 0, 4, 5, 1, 2]])
    return path


def assert_same(first, second):
    for ours, theirs in zip(first[:4], second[:4], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_pyscfs_file_is_read_as_pyscf_reads_it(path):
    theirs = fcidump.read(str(path), verbose=False)
    expected = theirs["ECORE"], [theirs["H1"]], [ao2mo.restore(4, theirs["H2"], 6)], (2, 2)
    assert_same(read_fcidump(path.read_text(), "f"), expected)


def in_fortran(text):
    header, body = text.split("&END")
    lines = [
        f"{float(words[0]):.16E} {' '.join(words[1:])}".replace("E", "D")
        for words in map(str.split, body.strip().split("\n"))
    ]
    return "\n".join([header + "/", *lines, "1.0-100 1 0 0 0"])


@pytest.mark.parametrize(
    "spelling",
    [
        in_fortran,
        str.lower,
        lambda text: (
            text.replace("&END", "$end").replace("&FCI", "$FCI").replace("ISYM=1,", "UHF=.FALSE., ISYM = 1")
        ),
        lambda text: re.sub(r",\s*\n", ", ", text, count=3) + "\n\n",
        lambda text: text.replace("  ", "\t"),
    ],
)
def test_other_spellings_are_read_alike(path, spelling):
    assert_same(read_fcidump(spelling(path.read_text()), "f"), read_fcidump(path.read_text(), "f"))


def test_both_forms_of_unrestricted_file_are_read_alike():
    rng, pairs = np.random.default_rng(0), list(zip(*np.tril_indices(2), strict=True))
    one, two = rng.normal(size=(2, 2, 2)), rng.normal(size=(3, 3, 3))
    one, two[:2] = one + one.mT, two[:2] + two[:2].mT
    blocks, mixed = ["&FCI NORB=2,NELEC=3,MS2=1,IUHF=1 /"], ["&FCI NORB=4,NELEC=3,MS2=1,UHF=.TRUE. &END"]
    for block, (first, second) in enumerate([(1, 1), (2, 2), (1, 2)]):
        for (row, (p, q)), (column, (r, s)) in itertools.product(enumerate(pairs), repeat=2):
            blocks.append(f"{two[block, row, column]} {p + 1} {q + 1} {r + 1} {s + 1}")
            mixed.append(
                f"{two[block, row, column]} {2 * r + second} {2 * s + second} {2 * p + first} {2 * q + first}"
            )
        blocks.append("0.0 0 0 0 0")
    for spin in range(2):
        blocks += [*(f"{one[spin, p, q]} {p + 1} {q + 1} 0 0" for p, q in pairs), "0.0 0 0 0 0"]
        mixed += [f"{one[spin, p, q]} {2 * p + spin + 1} {2 * q + spin + 1} 0 0" for p, q in pairs]
    for lines in (blocks, mixed):
        assert_same(read_fcidump("\n".join([*lines, "0.7 0 0 0 0"]), "f"), (0.7, one, two, (2, 1)))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0.5 1 1 1", "expected a value and four indices"),
        ("0,5 1 1 1 1", "decimal comma"),
        ("***** 1 1 1 1", "not a number"),
        ("nan 1 1 1 1", "not finite"),
        ("0.5 7 1 1 1", "not from 0 to NORB=6"),
        ("0.5 1 0 1 1", "zeros among the indices"),
        ("1 1 1 1 0.5", "whole numbers"),
        ("9.5 1 1 1 1", "another value"),
        ("(0.5,x) 1 1 1 1", "not a number"),
    ],
)
def test_a_broken_line_is_named(path, line, message):
    lines = path.read_text().split("\n")
    with pytest.raises(InputError, match=f"f, line 21: .*{message}"):
        read_fcidump("\n".join([*lines[:20], line, *lines[20:]]), "f")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "\n".join(text.split("\n")[:30]), "line 30: .* cut short"),
        (lambda text: text.replace("&END", ""), "no / or &END"),
        (lambda text: text.replace("NORB", "NOBR"), "NORB: the header must give it"),
        (lambda text: text.replace("MS2=0", "MS2=1"), "line 1, NELEC: 4 electrons cannot"),
        (lambda text: "3\n\nO 0 0 0", "not a FCIDUMP"),
    ],
)
def test_a_broken_file_is_refused(path, damage, message):
    with pytest.raises(InputError, match=message):
        read_fcidump(damage(path.read_text()), "f")


def test_the_command_finds_the_mean_field_and_ipies_energy(path, field, tmp_path, capsys):
    packed = tmp_path / "FCIDUMP.gz"
    packed.write_bytes(gzip.compress(path.read_text().replace("\n", "\r\n").encode("utf-8-sig")))
    words = ["solve", str(packed), "--method", "afqmc", "--seed", "1"]
    assert main([*words, "--json", "--output", str(tmp_path / "out.h5")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["trial_energy"] / Hartree == pytest.approx(field.e_tot, abs=1e-5)
    assert found["energy_hartree"] == pytest.approx(-7.8865, abs=4 * np.hypot(4.5e-4, 3.7e-4))  # ipie 0.7.1's
    assert found["energy_error"] <= 0.01
    assert main(["report", str(tmp_path / "out.h5")]) == 0


def test_an_interrupted_run_goes_on_bit_for_bit_and_then_to_a_lower_target(path, tmp_path, monkeypatch):
    chosen, output = (
        QUICK | {"afqmc_timestep_au": [0.1, 0.05], "target_energy_error": 0.05},
        tmp_path / "out.h5",
    )
    whole, advance, calls = solve(path, **chosen), AuxiliaryWalk.advance, itertools.count(1)

    def interrupted(self, *arguments):
        if next(calls) % 2 == 0:
            raise KeyboardInterrupt
        advance(self, *arguments)

    monkeypatch.setattr(AuxiliaryWalk, "advance", interrupted)
    for attempt in itertools.count():
        try:
            found = solve(path, output=output, resume=True, **chosen)
            break
        except KeyboardInterrupt:
            assert main(["report", str(output), "--output", str(tmp_path / f"{attempt}.html")]) == 0
    assert attempt >= 3
    np.testing.assert_equal(found, whole)
    monkeypatch.undo()
    tighter = solve(path, output=output, resume=True, **chosen | {"target_energy_error": 0.03, "threads": 2})
    assert tighter["energy_error"] <= 0.03
    assert solution_file.read(output)["results"]["samples"] == tighter["samples"] > whole["samples"]
    for change, message in (({}, "exists"), ({"resume": True, "trial": "uhf"}, "written with trial=None")):
        with pytest.raises(InputError, match=message):
            solve(path, output=output, **chosen | change)


def test_a_released_file_goes_on(tmp_path):
    output = shutil.copy(FIXTURES / "solution-v1.h5", tmp_path)
    stored = solution_file.read(output)["results"]
    found = solve(FIXTURES / "h2.fcidump", output=output, resume=True, **QUICK)
    assert (found["energy"], found["samples"]) == (
        pytest.approx(stored["energy"], abs=1e-9),
        stored["samples"],
    )


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"method": "vmc", "afqmc_timestep_au": None}, "needs atoms"),
        ({"basis": "sto-3g"}, "no use for basis"),
        ({"frozen_core": 2}, "too large"),
    ],
)
def test_settings_that_cannot_apply_are_refused(path, chosen, message):
    with pytest.raises(InputError, match=message):
        solve(path, **QUICK | chosen)


def test_an_attraction_is_refused(tmp_path):
    (tmp_path / "f").write_text("&FCI NORB=2,NELEC=2 /\n-1 1 1 1 1\n-1 2 2 2 2\n-1 2 1 0 0\n0 0 0 0 0\n")
    with pytest.raises(InputError, match="no sum of squares"):
        solve(tmp_path / "f", **QUICK)
