"""The calculator as ASE and its users meet it."""

import io
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.optimize import BFGS
from ase.units import Hartree

from qmcforce.calculators import QMC
from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.store.tree import load_tree, save_tree
from support.references import triclinic_h4

QUICK = {"optimize": "none", "samples": 500, "seed": 1, "threads": 2}
FIXTURE = Path(__file__).parents[1] / "fixtures" / "wavefunction-v1.h5"


def _results(atoms, calculator):
    calculator.get_potential_energy(atoms)
    return calculator.results


@pytest.fixture(scope="module")
def optimised(tmp_path_factory):
    """The path of H2's wavefunction in a basis that is not the default, and its results."""
    calculator, path = (
        QMC(basis="cc-pvtz", target_energy_error=0.025, seed=1, threads=2),
        tmp_path_factory.mktemp("saved") / "h2.h5",
    )
    results = _results(molecule("H2"), calculator)
    calculator.save(path)
    return path, results


def test_the_default_recovers_the_correlation_energy_of_h2(optimised):
    """The exact energy is −1.17447 Ha, and Hartree-Fock's lies 41 mHa higher."""
    results = optimised[1]
    assert results["energy_error"] / Hartree < 1e-3
    assert (
        -4 * results["energy_error"]
        < results["energy"] + 1.17447 * Hartree
        < 4 * results["energy_error"] + 0.03
    )
    assert results["variance"] / Hartree**2 < 0.02
    assert results["forces_approximation"] == ""
    np.testing.assert_allclose(np.diag(results["forces_covariance"]), results["forces_error"].ravel() ** 2)
    np.testing.assert_allclose(results["forces"].sum(axis=0), 0, atol=1e-10)
    np.testing.assert_allclose(results["forces_covariance"] @ np.tile(np.eye(3), (2, 1)), 0, atol=1e-12)


def test_a_saved_wavefunction_brings_its_own_settings(optimised):
    calculator = QMC(wavefunction=optimised[0], optimize="none", samples=20_000, seed=2)
    assert _results(molecule("H2"), calculator)["variance"] == pytest.approx(
        optimised[1]["variance"], rel=0.3
    )
    assert calculator.settings.basis == "cc-pvtz"


def test_the_first_file_format_still_gives_its_energy():
    stored = load_tree(FIXTURE, "qmcforce-wavefunction", 1)[1]
    results = _results(
        Atoms(**stored["atoms"]), QMC(wavefunction=FIXTURE, optimize="none", samples=4000, seed=1)
    )
    error = np.hypot(results["energy_error"], stored["results"]["energy_error"])
    assert abs(results["energy"] - stored["results"]["energy"]) < 4 * error < 0.6
    assert results["variance"] == pytest.approx(stored["results"]["variance"], rel=0.4)


def test_a_wavefunction_of_another_system_is_refused(optimised):
    with pytest.raises(InputError, match=r"another system: it has symbols \['H', 'H'\]"):
        QMC(wavefunction=optimised[0]).get_forces(Atoms("He"))
    with pytest.raises(InputError, match="another system: it has basis"):
        QMC(wavefunction=optimised[0], basis="cc-pvdz").get_forces(molecule("H2"))


def test_a_wavefunction_from_far_away_says_what_is_lost(optimised):
    with pytest.warns(QMCWarning, match="only its Jastrow factor"):
        QMC(wavefunction=optimised[0], **QUICK).get_forces(Atoms("H2", [[0, 0, 0], [2, 0, 0]]))


def test_one_run_serves_all_properties_in_any_order():
    atoms, log = triclinic_h4(), io.StringIO()
    atoms.calc = QMC(log=log, **QUICK)
    energy = atoms.get_potential_energy()
    assert atoms.get_stress().shape == (6,)
    assert atoms.get_forces().shape == (4, 3)
    assert atoms.get_potential_energy(force_consistent=True) == energy
    assert log.getvalue().count("sampling ...") == 1
    assert atoms.calc.results["forces_approximation"] == ""
    assert atoms.calc.results["finite_size_energy"] > 0


def test_seeds_repeat_and_a_drawn_seed_is_recorded():
    drawn = QMC(**QUICK | {"seed": None})
    first = _results(molecule("H2"), drawn)["forces"]
    np.testing.assert_array_equal(
        _results(molecule("H2"), QMC(**QUICK | {"seed": drawn.seed}))["forces"], first
    )
    assert (_results(molecule("H2"), QMC(**QUICK))["forces"] != first).all()


def test_spawned_copies_share_a_wavefunction_but_no_random_numbers(optimised):
    parent = QMC(wavefunction=optimised[0], **QUICK)
    family = [parent, *parent.spawn(2), *parent.spawn(1)]
    family += family[1].spawn(1)
    results = [_results(molecule("H2"), member) for member in family]
    assert len({own["energy"] for own in results}) == 5
    assert max(own["variance"] for own in results) < 3 * optimised[1]["variance"]


@pytest.mark.parametrize("samples", [2, 37, 1000])
def test_the_number_of_samples_is_exact(samples):
    results = _results(molecule("H2"), QMC(**QUICK | {"samples": samples}))
    assert results["samples"] == samples
    assert 0 < results["energy_error"] < np.inf


@pytest.mark.parametrize(("force", "energy"), [(5, 0.05), (0.15, 5)], ids=["energy decides", "forces decide"])
def test_both_targets_must_hold(force, energy):
    calculator = QMC(optimize="none", target_force_error=force, target_energy_error=energy, seed=1)
    results = _results(molecule("H2"), calculator)
    force_error = np.sqrt(np.mean(results["forces_error"] ** 2))
    assert 0.8 < max(force_error / force, results["energy_error"] / energy) <= 1


def test_without_forces_the_energy_decides_and_forces_are_refused():
    atoms = molecule("H2")
    atoms.calc = QMC(compute_forces=False, seed=1)
    atoms.get_potential_energy()
    assert 0.015 < atoms.calc.results["energy_error"] <= 0.02
    with pytest.raises(PropertyNotImplementedError, match="compute_forces"):
        atoms.get_forces()


def test_a_time_limit_warns_and_reports_the_error_reached():
    with pytest.warns(QMCWarning, match="max_seconds"):
        results = _results(molecule("H2"), QMC(target_force_error=1e-6, max_seconds=0.05, seed=1))
    assert results["forces_error"].min() > 1e-6


@pytest.mark.parametrize(("symbol", "exact"), [("H", -0.5), ("He", -2.903724)])
def test_lone_atoms(symbol, exact):
    """0.12 eV is a tenth of helium's correlation energy."""
    results = _results(Atoms(symbol), QMC(seed=1))
    margin = 4 * results["energy_error"]
    assert -margin < results["energy"] - exact * Hartree < margin + 0.12 * (symbol == "He")
    np.testing.assert_allclose(results["forces"], 0, atol=1e-9)


def test_a_molecule_has_no_stress_and_ignores_its_box():
    atoms = molecule("H2")
    atoms.calc = QMC(**QUICK)
    energy = atoms.get_potential_energy()
    with pytest.raises(PropertyNotImplementedError):
        atoms.get_stress()
    atoms.cell = [9, 9, 9]
    assert atoms.get_potential_energy() == energy


def test_ase_writes_and_optimises_with_it(tmp_path):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.85]], calculator=QMC(target_force_error=0.1, seed=1))
    assert BFGS(atoms, logfile=None, trajectory=str(tmp_path / "path.traj")).run(fmax=0.7, steps=10)
    assert atoms.get_distance(0, 1) == pytest.approx(0.741, abs=0.035)
    ase.io.write(tmp_path / "last.extxyz", atoms)
    for stored in (ase.io.read(tmp_path / "last.extxyz"), ase.io.read(tmp_path / "path.traj")):
        np.testing.assert_allclose(stored.get_forces(), atoms.get_forces(), atol=1e-7)


def test_a_state_continues_exactly_through_a_file(tmp_path):
    atoms, settings = triclinic_h4(), {"twists": (1, 1, 3), "samples": 100, "optimize": "none", "threads": 2}
    first, second = QMC(**settings), QMC(**settings)
    first.get_forces(atoms)
    save_tree(tmp_path / "state.h5", "state", 1, first.get_state())
    second.set_state(load_tree(tmp_path / "state.h5", "state", 1)[1])
    atoms.rattle(0.02, seed=1)
    np.testing.assert_array_equal(first.get_stress(atoms), second.get_stress(atoms))


def test_a_job_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("qmcforce.runtime.resources._memory_limit", lambda: 10**6)
    with pytest.raises(InputError, match="GB of memory"):
        QMC().get_forces(molecule("C6H6"))


def test_a_nan_is_never_a_result_and_loses_nothing(optimised):
    calculator = QMC(wavefunction=optimised[0], **QUICK)
    state = calculator.get_state()
    coefficients = state["wavefunction"]["parameters"]["jastrow"]["coefficients"]
    coefficients[:] = np.nan
    calculator.set_state(state)
    with pytest.raises(RunError, match="overflows"):
        calculator.get_forces(molecule("H2"))
    assert calculator.results == {}
    assert calculator.get_state()["evaluations"] == 0


def test_nothing_can_be_saved_before_a_run(tmp_path):
    with pytest.raises(RunError, match="no wavefunction"):
        QMC().save(tmp_path / "nothing.h5")
