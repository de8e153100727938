"""Small dense cells, in which no step is ever too long. Statistical tests allow 4σ."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.units import GPa, Hartree
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from qmcforce.calculators import QMC
from qmcforce.calculators.qmc import last_evaluation
from qmcforce.cli.main import main
from qmcforce.errors import QMCWarning, RunError
from qmcforce.realspace.optimize.driver import Optimiser
from qmcforce.realspace.optimize.window import Window
from qmcforce.realspace.sampling.pack import Pack
from support.small_cells import (
    allowing_open_shells,
    bare_kinetic_energy,
    bcc_pair,
    random_cell,
    unbounded,
    wander,
)

RUN = {"seed": 1, "threads": 1}
# Release 248fbcb wrote this for `bcc_pair(1.408)`, with an energy of −3.7 Ha.
RUNAWAY = Path(__file__).parents[1] / "fixtures" / "wavefunction-v1-runaway.h5"
CELLS = st.builds(random_cell, st.integers(1, 8), st.floats(0.8, 3.0), st.integers(0, 2**32))


def examples(count):
    return settings(
        derandomize=True, deadline=None, database=None, max_examples=count, phases=[Phase.generate]
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_two_atoms_in_a_dense_cell_have_the_right_energy_and_keep_their_best_variance(seed):
    """The electrons are nearly uniform, so the energy is nearly Coulomb's, and the pressure nearly E/3V."""
    atoms = bcc_pair(1.408)
    atoms.calc = QMC(seed=seed, threads=1)
    energy, results = atoms.get_potential_energy(), atoms.calc.results
    assert energy / Hartree == pytest.approx(-2.549, abs=0.003)
    assert -atoms.get_stress()[:3].mean() / GPa == pytest.approx(-1250, abs=120)
    assert results["variance"] / Hartree**2 < 0.002
    assert atoms.calc.diagnostics["optimisation_rejected_steps"] <= 1
    assert not unbounded(atoms.calc)


def test_projection_keeps_its_electrons_in_the_cell_and_finds_the_published_energy():
    """QMCPACK's test bccH_1x1x1_ae gives −50.1057(21) eV by DMC. There is no node."""
    atoms = bcc_pair(2.0)
    atoms.calc = QMC(method="lrdmc", compute_forces=False, target_energy_error=0.012, **RUN)
    assert abs(atoms.get_potential_energy() + 50.1057) < 4 * atoms.calc.results["energy_error"]


@examples(6)
@given(CELLS)
def test_a_bare_determinant_has_the_kinetic_energy_of_its_mean_field(cell):
    with allowing_open_shells():
        sampled, error, exact = bare_kinetic_energy(*cell, samples=40_000 // len(cell[0]))
    assert abs(sampled - exact) < 4 * error + 1e-6
    assert error < 0.02 * len(cell[0])
    assert not unbounded(cell[0].calc)


def stays_bounded(cell, geometries):
    atoms, twist = cell
    with allowing_open_shells():
        for calculator in wander(atoms, geometries, seed=1, twist=twist, samples=256):
            assert not unbounded(calculator)


def test_what_is_tuned_stays_bounded_along_a_path():
    stays_bounded(random_cell(2, 1.0, seed=0), geometries=12)


@pytest.mark.slow
@examples(4)
@given(CELLS)
def test_what_is_tuned_stays_bounded_over_500_geometries(cell):
    stays_bounded(cell, geometries=500)


def test_a_file_whose_walkers_ran_away_is_mended_with_a_warning():
    calculator = QMC(wavefunction=RUNAWAY, **RUN)
    calculator.set_state(calculator.get_state())  # storing it again must not hide the fault
    with pytest.warns(QMCWarning, match="had run away from the cell"):
        energy = calculator.get_potential_energy(bcc_pair(1.408))
    assert energy / Hartree == pytest.approx(-2.549, abs=0.003)
    assert last_evaluation(calculator).state.is_sound


def test_the_report_of_that_file_says_that_it_is_wrong(tmp_path, capsys):
    assert main(["report", str(RUNAWAY), "--output", str(tmp_path / "report.html")]) == 0
    assert "These results are wrong" in capsys.readouterr().out


def test_far_walkers_that_kept_their_digits_are_brought_back():
    atoms = bcc_pair(1.408)
    atoms.calc = QMC(twist=(0.1, 0.2, 0.3), compute_forces=False, samples=4096, **RUN)
    before, error = atoms.get_potential_energy(), atoms.calc.results["energy_error"]
    state = atoms.calc.get_state()
    (ensemble,) = state["wavefunction"]["ensembles"]
    jumps = np.random.default_rng(0).integers(-(10**7), 10**7, ensemble["electrons"].shape)
    ensemble.update(step=4e6, electrons=ensemble["electrons"] + jumps @ state["wavefunction"]["cell"])
    atoms.calc.set_state(state)
    assert abs(atoms.get_potential_energy() - before) < 4 * np.hypot(
        error, atoms.calc.results["energy_error"]
    )
    assert atoms.calc.diagnostics["carried"]
    assert not unbounded(atoms.calc)


def test_an_optimiser_that_creeps_uphill_returns_its_best(monkeypatch):
    """Each step of the last stage is spoilt a little, so that no single one stands out."""
    average = Optimiser._average

    def spoilt_average(self):
        with monkeypatch.context() as patch:
            patch.setattr(Optimiser, "_bounded", lambda _, step: 0.012 * (np.arange(len(step.change)) == 9))
            patch.setattr(Window, "is_level", lambda *_: False)
            return average(self)

    monkeypatch.setattr(Optimiser, "_average", spoilt_average)
    atoms = bcc_pair(1.408)
    atoms.calc = QMC(compute_forces=False, samples=4096, **RUN)
    with pytest.warns(QMCWarning, match="did not converge"):
        atoms.get_potential_energy()
    variances = atoms.calc._history["optimisation"][:, 2]
    assert variances[-12:].min() > 10 * variances.min()
    assert atoms.calc.results["variance"] < 4 * variances.min()


@pytest.mark.parametrize(
    ("optimize", "shift", "source"),
    [("none", -1.2, "that of the mean field"), ("all", 0.1, "the best that the optimiser saw")],
)
def test_an_energy_far_from_what_else_is_known_is_refused(monkeypatch, optimize, shift, source):
    """The first shift is that of the walkers that ran away."""
    run = Pack.run

    def faulty(self, *arguments, measure, **keywords):
        batch = run(self, *arguments, measure=measure, **keywords)
        batch.energies[...] += 0 if measure.jastrow else shift
        return batch

    monkeypatch.setattr(Pack, "run", faulty)
    calculator = QMC(optimize=optimize, compute_forces=False, samples=4096, **RUN)
    with pytest.raises(RunError, match=f"is refused, since it is too far from {source}"):
        calculator.get_potential_energy(bcc_pair(1.408))
    assert calculator.results == {}

    calculator.set(refuse_implausible=False)
    with pytest.warns(QMCWarning, match=f"is implausibly far from {source}"):
        calculator.get_potential_energy(bcc_pair(1.408))
    assert calculator.diagnostics["plausible"] is False


def test_a_broken_bond_is_not_refused_though_its_mean_field_is_far_off():
    calculator = QMC(basis="sto-3g", mean_field="hf", compute_forces=False, samples=60_000, **RUN)
    energy = calculator.get_potential_energy(Atoms("H2", [[0, 0, 0], [0, 0, 15]])) / Hartree
    assert energy == pytest.approx(-1, abs=0.01)
    assert last_evaluation(calculator).state.parameters.orbitals[0].mean_field.energy > -0.6
