"""Excited states through the calculator and the command, and the promotion of an electron in a cell."""

import json
import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr, Hartree
from pyscf import fci, gto, scf, tdscf

from qmcforce import meanfield
from qmcforce.cli.main import main
from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.observables import observe
from qmcforce.realspace.excited.doubts import overlap_between
from qmcforce.realspace.excited.singles import lowest_singles
from qmcforce.realspace.excited.start import starting_expansions
from qmcforce.realspace.method import states
from qmcforce.settings import Settings
from qmcforce.store.run_reader import read_run
from qmcforce.system import System
from support import solids
from support.cell_slopes import solved
from support.ranks import alone_and_on_two_ranks
from support.single_point import evaluate

BARE = {"jastrow": False, "optimize": "none", "seed": 1}
COMPACT = pytest.mark.filterwarnings(
    "ignore:The basis is too compact", "ignore:State . lies above the energy"
)


def pair(symbols="H2", length=1.4 * Bohr):
    return Atoms(symbols, [[0, 0, 0], [0, 0, length]])


def assert_near(results, name, expected, largest_error):
    assert (np.abs(results[name] - expected) < 4 * results[f"{name}_error"]).all()
    assert np.max(results[f"{name}_error"]) < largest_error


def test_the_single_excitations_are_those_of_pyscf():
    system = System.from_atoms(molecule("H2O"), Settings.create())
    expected = tdscf.TDA(scf.RHF(system.mol).run()).run(nstates=4).e
    np.testing.assert_allclose(lowest_singles(system, 4).energies, expected, atol=1e-5)


@pytest.mark.parametrize(("name", "spin"), [("H2CO", 0), ("NH2", 1), ("CH2_s3B1d", 2)])
def test_the_first_states_are_orthogonal_and_keep_their_spin_under_any_step(name, spin):
    system = System.from_atoms(molecule(name), Settings.create())
    frame = meanfield.solve(system, "lda")
    forms, energies = starting_expansions(system, lowest_singles(system, 8), 2, frame, None)
    assert (np.diff(energies) > 0.01).all()
    np.testing.assert_allclose([[overlap_between(a, b) for a in forms] for b in forms], np.eye(3), atol=1e-10)
    parametrisation, size = forms[1].parametrisation(frame.levels), len(frame.levels)
    noise = np.random.default_rng(0).normal(size=forms[1].tables(np.eye(size)).form.n_derivatives)
    steps = parametrisation.steps(None, parametrisation.gradient(noise, np.eye(size))[None])[0]
    moved, core = parametrisation.form(steps[0]), int(np.sum((forms[1].down == forms[1].down[0]).all(axis=0)))
    counts, active = (system.n_up - core, system.n_down - core), moved.orbitals[0].shape[1] - core
    square = fci.spin_op.spin_square0(
        moved.coefficients / np.linalg.norm(moved.coefficients), active, counts
    )[0]
    assert square == pytest.approx(spin / 2 * (spin / 2 + 1), abs=1e-9)


@COMPACT
def test_bare_expansions_give_full_ci_with_its_dipole_and_its_slope():
    """HeH⁺'s three states have one symmetry."""

    def exact(length):
        mol = gto.M(atom=[("He", (0, 0, 0)), ("H", (0, 0, length))], basis="6-31g", charge=1, verbose=0)
        solver = fci.FCI(field := scf.RHF(mol).run(), singlet=True)
        energies, vectors = solver.kernel(nroots=3)
        dipoles = field.mo_coeff.T @ mol.intor("int1e_r")[2] @ field.mo_coeff
        moments = [np.vdot(solver.trans_rdm1(own, vectors[2], 4, 2), dipoles) for own in vectors[:2]]
        return np.array(energies) * Hartree, np.abs(moments) * Bohr

    settings = {"charge": 1, "basis": "6-31g", "active_space": (2, 4), "state": 2, "samples": 500_000}
    results = dict(evaluate(pair("HeH", 0.9), **settings, **BARE))
    energies, moments = exact(0.9)
    assert_near(results, "state_energies", energies, 0.15)
    assert_near(results, "overlaps", 0, 0.01)
    results["transition_dipoles"] = np.abs(results["transition_dipoles"])
    assert_near(results, "transition_dipoles", np.outer(moments, [0, 0, 1]), 0.006)
    slope = (exact(0.9001)[0][2] - exact(0.8999)[0][2]) / 0.0002
    assert_near(results, "forces", np.outer([1, -1], [0, 0, slope]), 0.05 * abs(slope))


def test_helium_keeps_apart_from_a_ground_state_of_its_own_symmetry():
    results = evaluate(atoms := Atoms("He"), state=1, seed=1)
    assert abs(results["energy"] / Hartree + 2.145974) < 2e-3
    assert abs(results["overlaps"][0]) < 0.02
    assert results["state_approximation"] == ""
    spin = observe(atoms.calc, "spin_squared", samples=1024)
    assert abs(spin["spin_squared"]) < 1e-6


@pytest.fixture(scope="module")
def b_state(tmp_path_factory):
    atoms, path = pair(), tmp_path_factory.mktemp("excited") / "b.h5"
    evaluate(atoms, state=1, target_energy_error=0.01, seed=1, threads=1)
    atoms.calc.save(path)
    return atoms.calc.results, path


def test_the_b_state_of_hydrogen(b_state):
    """Wolniewicz and Staszewska, J. Mol. Spectrosc. 217, 181 (2003), have a dipole of 0.982 e bohr."""
    results = b_state[0]
    assert abs(results["excitation_energy"] - 12.75) < 0.08
    assert abs(results["transition_dipoles"][0, 2]) == pytest.approx(0.982 * Bohr, abs=0.04)
    assert (results["state_approximation"], results["forces_approximation"]) == ("", "lower-states")


def test_the_states_follow_the_nuclei_together_and_the_force_does_the_work(b_state):
    before, atoms = b_state[0], pair(length=1.4 * Bohr + 0.08)
    after = evaluate(atoms, wavefunction=b_state[1], target_energy_error=0.01, seed=2)
    assert atoms.calc.diagnostics["carried"]
    assert atoms.calc.diagnostics["state_continuity"] > 0.99
    assert before["transition_dipoles"][0, 2] * after["transition_dipoles"][0, 2] > 0
    work = -0.08 * (before["forces"][1, 2] + after["forces"][1, 2]) / 2
    assert work == pytest.approx(after["energy"] - before["energy"], abs=4 * 0.015)


def test_a_saved_state_gives_the_ground_state_below_it(b_state):
    found = evaluate(pair(), wavefunction=b_state[1], state=0, basis="aug-cc-pvdz", samples=2048, seed=2)
    assert found["energy"] == pytest.approx(b_state[0]["state_energies"][0], abs=0.6)
    assert "excitation_energy" not in found


@pytest.mark.filterwarnings("ignore:The projection is too short", "ignore:The projection has a mode")
def test_dmc_takes_the_nodes_of_each_state(b_state):
    settings = {"method": "dmc", "optimize": "none", "target_energy_error": 0.02, "compute_forces": False}
    assert_near(
        evaluate(pair(), wavefunction=b_state[1], seed=2, **settings), "excitation_energy", 12.754, 0.035
    )


@COMPACT
def test_the_sampling_errors_of_the_transitions_hold():
    every = [
        evaluate(
            pair("LiH", 1.6),
            state=1,
            basis="ccecp-cc-pvdz",
            compute_forces=False,
            samples=64,
            **BARE | {"seed": seed},
        )
        for seed in range(20)
    ]
    values, errors = (
        np.array([[*own["overlaps" + end], *own["transition_dipoles" + end][0]] for own in every])
        for end in ("", "_error")
    )
    assert 0.7 < np.sqrt(np.mean(values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0))) < 1.3


@pytest.mark.parametrize(
    ("atoms", "settings", "label"),
    [
        (Atoms("He"), {"basis": "cc-pvdz"}, "compact-basis"),
        (Atoms("H"), {"charge": -1}, "unbound-state"),
        (molecule("OH"), {"basis": "ccecp-cc-pvdz"}, "near-crossing"),
        (Atoms("He"), {"state": 2}, "near-crossing"),
    ],
)
def test_a_doubtful_state_says_so(atoms, settings, label):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = evaluate(atoms, **{"state": 1, "samples": 1024, "compute_forces": False} | BARE | settings)
    labels = results["state_approximation"].split(", ")
    assert label in labels
    assert sum(own.category is QMCWarning for own in caught) >= len(labels)


@COMPACT
def test_a_state_that_collapses_is_refused(monkeypatch):
    monkeypatch.setattr(states, "_penalties", lambda state: np.full(len(state.gaps), 1e-3))
    with pytest.raises(RunError, match="collapsed onto a lower one"):
        evaluate(pair("HeH", 0.9), state=1, charge=1, basis="6-31g", samples=1024, seed=1)


@COMPACT
def test_states_that_have_crossed_are_followed_and_say_so():
    evaluate(atoms := pair(), state=1, basis="6-31g", samples=2048, **BARE)
    tree = atoms.calc.get_state()
    top, (ground,) = tree["wavefunction"], tree["wavefunction"]["lower"]
    top["parameters"], ground["parameters"] = ground["parameters"], top["parameters"]
    atoms.calc.set_state(tree)
    with pytest.warns(QMCWarning, match="now lies"):
        assert atoms.get_potential_energy() < atoms.calc.results["state_energies"][0]
    assert "crossed-states" in atoms.calc.results["state_approximation"]


@COMPACT
def test_the_commands_run_and_resume_exactly(tmp_path, capsys):
    options = "--state 1 --basis 6-31g --samples 1024 --seed 1"
    for name, lengths in (("whole", [3]), ("parts", [1, 3])):
        for steps in lengths:
            line = f"md H2 --temperature 300 --output {tmp_path / name}.h5 --steps {steps} --resume {options}"
            assert main(line.split()) == 0
    whole, parts = (read_run(tmp_path / f"{name}.h5").frames for name in ("whole", "parts"))
    for name in ("positions", "excitation_energy"):
        np.testing.assert_array_equal(whole[name], parts[name])
    assert main(["report", str(tmp_path / "whole.h5")]) == 0
    capsys.readouterr()
    assert main(f"run H2 --output {tmp_path / 'point.h5'} {options}".split()) == 0
    assert "Transition dipole" in capsys.readouterr().out
    assert main(["report", str(tmp_path / "point.h5")]) == 0
    assert "Excitation energy" in (tmp_path / "point.html").read_text()
    capsys.readouterr()
    assert main(f"run H2 --json {options}".split()) == 0
    assert len(json.loads(capsys.readouterr().out)["state_energies"]) == 2


ON_RANKS = """
import json, warnings
import numpy as np
from ase import Atoms
from qmcforce.calculators import QMC
from qmcforce.runtime.parallel import world

atoms = Atoms("HeH", [[0, 0, 0], [0, 0, 0.9]])
atoms.calc = QMC(state=1, charge=1, basis="6-31g", samples=16384, seed=1, threads=3 - world().size)
atoms.get_forces()
everyone = world().gather({name: np.asarray(own).tolist() for name, own in atoms.calc.results.items()})
if world().is_root:
    print(json.dumps(everyone))
"""


def test_two_ranks_agree_with_two_threads():
    (alone,), (first, second) = alone_and_on_two_ranks(ON_RANKS)
    assert first == second
    for name in ("excitation_energy", "forces", "overlaps"):
        errors = np.hypot(alone[f"{name}_error"], first[f"{name}_error"])
        assert (np.abs(np.subtract(alone[name], first[name])) < 4 * errors).all()


def test_a_bare_promotion_has_the_energy_of_a_single_excitation():
    """For two electrons, the singlet is h_00 + h_11 + J + K, and the ground state 2 h_00 + J_00."""
    atoms, twist = (
        Atoms("H2", [[0, 0, 0], [0.3, 0.4, 0.6]], cell=[[2.6, 0, 0], [0.4, 2.8, 0], [0, 0, 3]], pbc=True),
        (0, 0, 0),
    )
    system, field, _ = solved(atoms, twist, basis="6-31g")
    theirs = system.mol.RHF().density_fit(auxbasis="cc-pvtz-jkfit")
    used = field.orbitals[:, [0, 2]]
    core, pairs = (
        used.T @ theirs.get_hcore() @ used,
        theirs.with_df.ao2mo(used, compact=False).reshape((2,) * 4),
    )
    expected = core[1, 1] - core[0, 0] + pairs[0, 0, 1, 1] + pairs[0, 1, 0, 1] - pairs[0, 0, 0, 0]
    results = evaluate(
        atoms, basis="6-31g", promotion=(0, 1), target_gap_error=0.05, compute_forces=False, **BARE
    )
    assert_near(results, "optical_gap", expected * Hartree, 0.051)
    assert 2 * pairs[0, 1, 0, 1] * Hartree > 8 * results["optical_gap_error"]  # the triplet would be seen


@pytest.mark.parametrize(
    ("atoms", "settings", "message"),
    [
        (solids.diamond(), {"state": 1}, "In a cell, promotion"),
        (pair(), {"promotion": (0, 0)}, "For a molecule, set state"),
        (solids.diamond(), {"promotion": (4, 0)}, "only 4 filled bands"),
        (solids.diamond(), {"promotion": (0, 0), "spin": 2}, "closed shell"),
        (pair(), {"state": 1, "backflow": True}, "backflow cannot serve"),
        (pair(), {"state": 1, "optimize": "jastrow"}, "cannot keep the states apart"),
        (pair(), {"state": 1, "method": "reptation"}, "no unbiased projected forces"),
        (pair(), {"state": 1, "method": "afqmc"}, "belongs to the real-space methods"),
        (pair(), {"state": 3, "active_space": (2, 2)}, "too few states"),
        (pair(), {"state": 1, "active_space": (3, 4)}, "does not fit"),
        (Atoms("He"), {"state": 1, "basis": "sto-3g"}, "too few functions"),
        (pair(), {"state": 3, "basis": "sto-3g"}, "too few functions"),
    ],
)
def test_what_cannot_work_is_refused_before_any_sampling(atoms, settings, message, monkeypatch):
    monkeypatch.delattr(states, "_climb")
    with pytest.raises(InputError, match=message):
        evaluate(atoms, **settings)
