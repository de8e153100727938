"""The response of a cell's LDA, against differences of converged mean fields."""

import dataclasses

import numpy as np
import pytest
from ase import Atoms

from qmcforce.calculators import QMC
from qmcforce.errors import QMCWarning
from qmcforce.meanfield.response.cell_term import CellResponse
from qmcforce.wavefunctions.forms.frames import LEAST_GAP
from support.cases import TRICLINIC, hydrogen
from support.cell_slopes import rotation_rates, solved

TWIST = (0.25, 0.1, -0.3)
QUICK = {"optimize": "none", "samples": 512, "seed": 1, "threads": 1}


def table_of(system, field, kpoint):
    response = CellResponse(system, field, kpoint, 1)
    size = response.rotations.size * field.orbitals.itemsize // 8
    return response, response.slopes(np.eye(size))


@pytest.mark.filterwarnings("ignore:The cell has a charge")
@pytest.mark.parametrize(
    ("n_atoms", "r_s", "twist", "gaps", "basis"),
    [
        (4, 1.6, TWIST, (0.1, 1), "auto"),
        (6, 1.4, (0, 0, 0), (0.01, 0.025), "auto"),
        (8, 1.05, TWIST, (0.1, 1), "auto"),
        (2, 2.6, TWIST, (0.1, 1), {"He": "cc-pvdz", "H": "cc-pvtz"}),
    ],
    ids=["complex", "partly filled", "nearly dependent", "helium and d shells"],
)
def test_it_equals_differences_to_a_part_in_a_thousand(monkeypatch, n_atoms, r_s, twist, gaps, basis):
    monkeypatch.setattr("qmcforce.meanfield.driver._FIELD_CHANGE", 1e-9)
    atoms, rng = hydrogen(n_atoms, r_s, seed=1, shape=TRICLINIC), np.random.default_rng(0)
    atoms.positions[0] += atoms.cell[1]  # its functions then carry a phase
    atoms.numbers[0], settings = 1 + (basis != "auto"), {"basis": basis, "charge": int(basis != "auto")}
    system, field, kpoint = solved(atoms, twist, **settings)
    assert gaps[0] < np.diff(field.levels)[system.n_up - 1] < gaps[1]
    response, table = table_of(system, field, kpoint)
    assert response.omissions == ()
    for sizes in ([1, 0], [0, 0.2]):
        direction = rng.normal(size=table.shape[1]) * np.repeat(sizes, [3 * n_atoms, 6])
        expected = rotation_rates(atoms, twist, field, direction, **settings)
        assert np.linalg.norm(table @ direction - expected) < 1e-3 * np.linalg.norm(expected)


def test_rows_that_serve_only_a_covariance_are_within_a_few_percent():
    response = CellResponse(*solved(hydrogen(14, 1.4, seed=0), TWIST), 1)
    gradients = np.random.default_rng(0).normal(size=(9, 2 * response.rotations.size))
    exact, rough = response.slopes(gradients), response.slopes(gradients, n_exact=1)
    np.testing.assert_allclose(rough[0], exact[0], atol=1e-4 * exact.std())
    assert 0 < np.linalg.norm((rough - exact)[1:, :-6]) < 0.05 * np.linalg.norm(exact[1:, :-6])


@pytest.mark.parametrize("n_atoms", [4, 5], ids=["closed shell", "open shell"])
def test_that_of_optimised_orbitals_is_near_the_rate_of_the_predictor(n_atoms, monkeypatch):
    """An open shell has only a model of it."""
    monkeypatch.setattr("qmcforce.meanfield.driver._FIELD_CHANGE", 1e-9)
    atoms, rng = hydrogen(n_atoms, 1.6, seed=3), np.random.default_rng(0)
    system, field, kpoint = solved(atoms, TWIST)
    response = CellResponse(system, field, kpoint, 1, of_predictor=True)
    assert np.diff(field.levels)[system.n_down - 1 : system.n_up].min() > LEAST_GAP
    direction = np.append(rng.normal(size=3 * n_atoms), np.zeros(6))
    rates = (response.slopes(np.eye(2 * response.rotations.size)) @ direction).view(complex)
    for count in {system.n_up, system.n_down}:
        own = (response.rotations.sources < count) & (response.rotations.targets >= count)
        expected = rotation_rates(atoms, TWIST, field, direction, occupied=count).view(complex)
        assert np.linalg.norm(rates[own] - expected) < (0.01 if n_atoms % 2 == 0 else 0.15) * np.linalg.norm(
            expected
        )


def test_a_degenerate_shell_has_a_bounded_response_that_says_so():
    atoms = Atoms(
        "H4",
        scaled_positions=[[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]],
        cell=[2.2] * 3,
        pbc=True,
    )
    with pytest.warns(QMCWarning, match="degenerate shell"):
        response, table = table_of(*solved(atoms, (0, 0, 0)))
    assert response.omissions == ("small-gap",)
    assert np.abs(table).max() < 20


def test_orbitals_of_another_mean_field_have_no_response():
    system, field, kpoint = solved(hydrogen(2, 1.8, seed=1), (0, 0, 0))
    response, table = table_of(system, dataclasses.replace(field, orbitals=field.orbitals[:, ::-1]), kpoint)
    assert table is None
    assert "do not solve" in response.failure


def test_a_response_that_does_not_fit_in_memory_is_left_out(monkeypatch):
    state = solved(hydrogen(2, 1.8, seed=1), (0, 0, 0))
    monkeypatch.setattr("qmcforce.runtime.resources._memory_limit", lambda: 1000)
    response, table = table_of(*state)
    assert table is None
    assert "GB of memory" in response.failure


def test_the_calculator_solves_for_it_at_every_twist():
    results = []
    for settings in ({}, {"orbital_response": False}):
        atoms = hydrogen(2, 1.8, seed=1, shape=TRICLINIC)
        atoms.calc = QMC(twists=(3, 1, 1), **QUICK | settings)
        atoms.get_forces()
        results.append(atoms.calc.results | atoms.calc.diagnostics)
    with_term, without = results
    assert (with_term["forces_approximation"], without["forces_approximation"]) == ("", "frozen-orbitals")
    assert with_term["response_right_hand_sides"] == 2 * (1 + 8)


def test_an_open_shell_says_that_it_has_none():
    atoms = hydrogen(3, 1.8, seed=1)
    atoms.calc = QMC(twist=TWIST, **QUICK)
    atoms.get_forces()
    assert atoms.calc.results["forces_approximation"] == "frozen-orbitals"
