"""AFQMC through the calculator and the command. Statistical tests allow 4σ."""

import itertools
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.io import write
from ase.units import Bohr, Hartree
from pyscf import gto, scf
from pyscf.tools import fcidump

from qmcforce.calculators import QMC, energy_difference, solve
from qmcforce.cli.main import main
from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.orbital.afqmc.blocks import IslandSums
from qmcforce.orbital.slopes.last_stage import LastStage
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from qmcforce.store.run_reader import read_run
from support.ipi_server import serve
from support.killing import kill_and_resume
from support.model_command import differing
from support.orbital_cases import active_space_of, chain_of_four, full_ci
from support.ranks import alone_and_on_two_ranks
from support.single_point import evaluate

# A few electrons in a minimal basis, at a coarse step, have the heaviest tails.
pytestmark = pytest.mark.filterwarnings("ignore:One block of")

MINIMAL = {"method": "afqmc", "basis": "sto-3g", "seed": 1}
QUICK = MINIMAL | {"afqmc_timestep_au": 0.05}
WORDS = [
    "--method",
    "afqmc",
    "--basis",
    "sto-3g",
    "--afqmc-timestep-au",
    "0.05",
    "--seed",
    "1",
    "--threads",
    "1",
]
FIXTURES = Path(__file__).parents[1] / "fixtures"


def h2(length=0.74):
    return Atoms("H2", [(0, 0, 0), (0, 0, length)])


def exact(atoms, **chosen):
    space = active_space_of(atoms, **chosen)
    energy, sensitivity = full_ci(space.hamiltonian)
    found = LastStage(space, True, Team(), Progress()).derivatives(sensitivity)
    return energy * Hartree, -found.slopes.reshape(-1, 3) * Hartree / Bohr, found


def test_free_projection_gives_full_ci():
    found = evaluate(
        chain_of_four(),
        **QUICK,
        constraint="free",
        compute_forces=False,
        target_energy_error=0.02,
        population=1024,
    )
    assert abs(found["energy"] + 2.197365 * Hartree) < 4 * found["energy_error"]
    assert 0 < found["average_phase"] < 1
    assert found["energy_approximation"] == "finite-projection-time, finite-time-step, finite-basis"


def test_a_free_projection_that_has_lost_its_phase_gives_no_energy():
    with pytest.raises(RunError, match="lost its phase"):
        evaluate(
            molecule("N2"),
            **QUICK,
            ecp=None,
            constraint="free",
            compute_forces=False,
            projection_time_au=30,
            samples=9000,
        )


def test_the_exact_trial_gives_the_exact_energy_forces_and_dipole_with_no_noise():
    atoms = Atoms("HeH2", [(0, 0, 0), (0.1, 0.2, 1.3), (0.9, -0.3, 2.0)])
    chosen = {"basis": "sto-3g", "cholesky_threshold": 1e-10}
    energy, forces, found = exact(atoms, **chosen)
    results = evaluate(atoms, **QUICK | chosen, active_space=(4, 3), projection_time_au=2)
    assert results["energy"] == pytest.approx(energy, abs=1e-4)
    np.testing.assert_allclose(results["forces"], forces, atol=1e-3)
    np.testing.assert_allclose(atoms.get_dipole_moment(), found.dipole * Bohr, atol=1e-4)
    np.testing.assert_allclose(atoms.calc.get_property("density_matrix", atoms), found.density, atol=1e-4)


@pytest.mark.parametrize(("trial", "places"), [("rhf", [0, 0.9]), ("uhf", [-2.0, 0, 0.9])])
def test_the_force_is_the_slope_of_the_energy(trial, places):
    """The trial's own slope is over 8σ away."""

    def at(shift, **chosen):
        atoms = Atoms(f"H{len(places)}", np.outer(places, [0, 0, 1]))
        atoms.positions[-1, 2] += shift
        return evaluate(atoms, **QUICK | chosen, trial=trial, population=512)

    middle = at(0, target_force_error=0.015, seed=1)
    low, high = (
        at(shift, compute_forces=False, target_energy_error=0.005, seed=seed)
        for shift, seed in ((-0.1, 2), (0.1, 3))
    )
    # The trial's energy takes the curvature out of the difference.
    near = [
        at(shift, compute_forces=False, projection_time_au=0.1, target_energy_error=1)["trial_energy"]
        for shift in (-1e-3, 1e-3)
    ]
    change = high["energy"] - high["trial_energy"] - low["energy"] + low["trial_energy"]
    error = np.hypot(np.hypot(low["energy_error"], high["energy_error"]) / 0.2, middle["forces_error"][-1, 2])
    assert (
        abs(middle["forces"][-1, 2] + (near[1] - near[0]) / 2e-3 + change / 0.2)
        < 4 * error
        < abs(change / 0.2) / 2
    )
    assert middle["forces_approximation"] == ""
    np.testing.assert_allclose(middle["forces"].sum(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(np.diagonal(middle["forces_covariance"]), middle["forces_error"].ravel() ** 2)


def test_distant_molecules_have_the_sum_of_their_energies():
    chosen = MINIMAL | {
        "afqmc_timestep_au": 0.02,
        "compute_forces": False,
        "target_energy_error": 0.004,
        "population": 512,
    }
    far = h2()
    far.positions += 30
    one, two = evaluate(h2(), **chosen), evaluate(h2() + far, **chosen | {"seed": 2})
    assert abs(two["energy"] - 2 * one["energy"]) < 4 * np.hypot(two["energy_error"], 2 * one["energy_error"])


def test_the_control_lowers_the_noise_and_leaves_the_mean(monkeypatch):
    chosen = QUICK | {"compute_forces": False, "samples": 100_000, "basis": "6-31g", "ecp": None}
    controlled = evaluate(molecule("H2O"), **chosen)
    monkeypatch.setattr("qmcforce.orbital.afqmc.source.AuxiliaryWalk.strength", 0.0)
    plain = evaluate(molecule("H2O"), **chosen)
    assert controlled["energy_error"] < 0.6 * plain["energy_error"]
    assert abs(controlled["energy"] - plain["energy"]) < 4 * plain["energy_error"]
    assert controlled["samples"] == 100_000


def test_time_steps_are_extrapolated_and_reported(tmp_path):
    found = evaluate(atoms := h2(), **MINIMAL, afqmc_timestep_au=[0.05, 0.1], target_energy_error=0.05)
    assert list(found["afqmc_timestep_au"]) == [0.1, 0.05]
    assert found["energy"] == pytest.approx(found["step_energies"] @ [-1, 2])
    assert found["energy_error"] == pytest.approx(np.linalg.norm(found["step_energies_error"] * [1, 2]))
    assert found["energy_approximation"] == "phaseless, finite-basis"
    atoms.calc.save(tmp_path / "two.h5")
    assert main(["report", str(tmp_path / "two.h5")]) == 0
    assert "Extrapolation" in (tmp_path / "two.html").read_text()


def test_caps_are_counted_and_warned_of():
    with pytest.warns(QMCWarning, match="The weight was capped in"):
        found = evaluate(
            molecule("N2"), **MINIMAL, ecp=None, afqmc_timestep_au=0.6, compute_forces=False, samples=10_000
        )
    assert min(found[name] for name in ("capped_weights", "capped_biases", "killed_walkers")) > 0


def test_an_outlier_is_kept_counted_and_warned_of(monkeypatch):
    add, calls = IslandSums.add_energies, itertools.count()

    def with_outlier(self, weights, energies, *rest):
        energies[:, 0] += next(calls) == 0
        add(self, weights, energies, *rest)

    monkeypatch.setattr(IslandSums, "add_energies", with_outlier)
    with pytest.warns(QMCWarning, match="One block of 64 holds 9"):
        found = evaluate(h2(), **QUICK, compute_forces=False, samples=64 * 1280)
    assert found["outliers"] >= 1
    assert found["energy"] / Hartree == pytest.approx(-1.1373 + 1 / 64, abs=0.004)


def test_a_window_that_is_too_short_is_labelled():
    with pytest.warns(QMCWarning, match="still changing"):
        found = evaluate(h2(1.1), **QUICK, projection_time_au=0.8, target_force_error=0.01, population=1024)
    assert found["forces_approximation"] == "unconverged-window"


def test_a_stretched_bond_breaks_the_spin_symmetry_only_if_asked():
    chosen = QUICK | {"compute_forces": False, "projection_time_au": 0.5, "target_energy_error": 1}
    restricted, broken = (
        evaluate(h2(2.5), **chosen, trial=own)["trial_energy"] / Hartree for own in (None, "uhf")
    )
    assert (restricted, broken) == pytest.approx((-0.702944, -0.933867), abs=2e-5)


def cation_in_field(field, path):
    """The energy of the electrons of HeH+ in a field along the bond, and its error, in hartree."""
    mean_field = scf.RHF(gto.M(atom="He 0 0 0; H 0 0 0.9", basis="sto-3g", charge=1, verbose=0))
    core = mean_field.get_hcore() + field * mean_field.mol.intor("int1e_r")[2]
    mean_field.get_hcore = lambda *_: core
    fcidump.from_scf(mean_field.run(conv_tol=1e-12), str(path))
    found = solve(
        path, method="afqmc", afqmc_timestep_au=0.05, seed=1 + (field > 0), target_energy_error=0.008
    )
    return found["energy"] / Hartree, found["energy_error"] / Hartree


def test_the_dipole_can_be_asked_for_without_forces(tmp_path):
    """It is the slope of the phaseless energy. Full CI's is 0.008 e Å larger, and Hartree–Fock's 0.035."""
    atoms, chosen = Atoms("HeH", [(0, 0, 0), (0, 0, 0.9)]), {"basis": "sto-3g", "charge": 1}
    evaluate(atoms, **QUICK | chosen, compute_forces=False, target_energy_error=0.01)
    dipole, results = atoms.get_dipole_moment(), atoms.calc.results
    assert "forces" not in results
    assert 0 < np.sqrt(np.mean(results["dipole_error"] ** 2)) <= 0.01
    energies, errors = np.transpose([cation_in_field(own, tmp_path / "FCIDUMP") for own in (-0.04, 0.04)])
    slope, error = np.diff(energies)[0] / 0.08 * Bohr, np.linalg.norm(errors) / 0.08 * Bohr
    assert abs(dipole[2] - (0.9 - slope)) < 4 * np.hypot(results["dipole_error"][2], error) < 0.02
    with pytest.raises(PropertyNotImplementedError, match="no density matrix"):
        QMC().get_property("density_matrix", atoms)


def test_a_saved_state_gives_its_results_back_and_goes_on(tmp_path):
    first = evaluate(atoms := h2(), **QUICK)
    dipole = atoms.get_dipole_moment()
    atoms.calc.save(tmp_path / "h2.h5")
    again = QMC(restart=tmp_path / "h2.h5")
    assert again.get_potential_energy(h2()) == first["energy"]
    np.testing.assert_array_equal(again.get_dipole_moment(h2()), dipole)
    again.set(threads=2, population=16)
    assert again.get_forces(h2(0.8))[0, 2] > 1
    assert again.diagnostics["carried"]


def test_a_released_wavefunction_still_opens():
    calculator = QMC(restart=FIXTURES / "wavefunction-v1-afqmc.h5")
    atoms = calculator.get_atoms()
    stored = atoms.get_potential_energy()
    atoms.positions[0, 0] += 1e-3
    assert abs(atoms.get_potential_energy() - stored) < 6 * calculator.results["energy_error"]
    assert calculator.diagnostics["carried"]


def test_the_mean_field_follows_the_method_unless_it_is_given():
    calculator = QMC()
    assert calculator.set(method="afqmc") == {"method": "afqmc", "mean_field": "hf"}
    assert QMC(method="afqmc", mean_field="lda").settings.replace(seed=1).mean_field == "lda"


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"constraint": "ph*"}, "gives no forces"),
        ({"trial": "rhf", "charge": 1}, "needs a closed shell"),
        ({"trial": "casscf"}, "needs an active_space"),
        ({"active_space": (3, 4)}, "cannot have 3 electrons"),
        ({"active_space": (4, 40)}, "cannot have 40 orbitals"),
        ({"active_space": (2, 2), "trial": "uhf"}, "has no use for it"),
        ({"frozen_core": 4}, "is too large"),
        ({"optimize": "none"}, "belongs to the real-space methods"),
        ({"method": "vmc", "frozen_core": 0}, "belongs to the orbital-space methods"),
        ({"cholesky_threshold": 0.5}, "between 1e-12 and 0.01"),
        ({"active_space": (8, 22)}, "GB of memory"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(chosen, message, monkeypatch):
    monkeypatch.delattr("qmcforce.orbital.hamiltonian.active_space.ActiveSpace.build")
    with pytest.raises(InputError, match=message):
        evaluate(molecule("H2O"), **{"method": "afqmc"} | chosen)


def test_other_refusals_name_their_cause():
    with pytest.raises(InputError, match="divides a shell"):
        evaluate(molecule("N2"), **MINIMAL, ecp=None, frozen_core=1)
    with pytest.raises(InputError, match="fractions are 0 or 1/2"):
        evaluate(Atoms("H2", h2().positions, cell=[3, 3, 3], pbc=True), method="afqmc", twist=(0.25, 0, 0))
    with pytest.raises(InputError, match="run each species"):
        energy_difference(h2(), h2(0.8), method="afqmc")


@pytest.mark.parametrize("atoms", [Atoms("H"), Atoms("He")], ids=["one electron", "no empty orbital"])
def test_systems_with_nothing_to_correlate_are_exact(atoms):
    found = evaluate(atoms, **QUICK, projection_time_au=0.5)
    assert found["energy"] == pytest.approx(found["trial_energy"], abs=1e-9)


def test_threads_and_ranks_agree_and_repeat():
    script = """if True:
        import json
        from ase.build import molecule
        from qmcforce.runtime.parallel import world
        from support.single_point import evaluate
        chosen = dict(method="afqmc", basis="6-31g", afqmc_timestep_au=0.05, seed=1, samples=40001)
        runs = [evaluate(molecule("H2"), threads=2 // world().size, **chosen) for _ in range(2)]
        if world().is_root:
            print(json.dumps([[r["samples"], r["forces"][0, 2], r["forces_error"][0, 2]] for r in runs]))
    """
    (threads, repeated), (ranks, again) = alone_and_on_two_ranks(script)
    assert (threads, ranks) == (repeated, again)
    assert threads[0] == ranks[0] == 40001
    assert 0 < abs(threads[1] - ranks[1]) < 4 * np.hypot(threads[2], ranks[2])


def test_a_killed_md_run_resumes_bit_for_bit(tmp_path):
    words = ["md", "H2", *WORDS, "--projection-time-au", "6", "--temperature", "300", "--steps", "5"]
    assert main([*words, "--output", str(tmp_path / "whole.h5")]) == 0
    assert kill_and_resume([sys.executable, "-m", "qmcforce", *words], tmp_path / "killed.h5", [3]) == 1
    assert differing(tmp_path / "whole.h5", tmp_path / "killed.h5") == []


def test_relax_label_and_run_take_it(tmp_path, capsys):
    write(tmp_path / "frames.xyz", [h2(0.8), Atoms("H3", [(0, 0, 0), (0, 0, 0.9), (0, 0, 1.9)])])
    assert main(["label", str(tmp_path / "frames.xyz"), *WORDS, "--output", str(tmp_path / "labels.h5")]) == 0
    assert read_run(tmp_path / "labels.h5").frame_count == 2
    assert (
        main(["relax", str(tmp_path / "frames.xyz@0"), *WORDS, "--output", str(tmp_path / "relaxed.h5")]) == 0
    )
    bond = np.linalg.norm(np.diff(read_run(tmp_path / "relaxed.h5").frames["positions"][-1], axis=0))
    assert bond == pytest.approx(0.735, abs=0.012)  # full CI's, where Hartree-Fock has 0.712
    capsys.readouterr()
    assert main(["run", "H2", *WORDS, "--json", "--dipole", "--density-matrix"]) == 0
    results = json.loads(capsys.readouterr().out)
    assert np.shape(results["density_matrix_error"]) == (2, 2)
    assert {"dipole", "outliers", "capped_weights"} <= results.keys()


def test_the_ipi_client_serves_it(tmp_path):
    atoms = h2()
    atoms.calc = QMC(**QUICK)
    with pytest.warns(QMCWarning, match="force noise"):
        assert serve(tmp_path, atoms, {"beads": 2, "steps": 1}).evaluations >= 2
