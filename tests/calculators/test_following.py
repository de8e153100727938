"""The wavefunction as the atoms and the cell move, and over twists. Energies are compared within 4σ."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms

from qmcforce.calculators import QMC
from qmcforce.store.tree import load_tree
from support.references import triclinic_h4

# Four hydrogen atoms at a complex twist, fully optimised.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "wavefunction-v1.h5"


@pytest.fixture
def atoms():
    return Atoms(**load_tree(FIXTURE, "qmcforce-wavefunction", 1)[1]["atoms"])


def _orbitals(calculator):
    (stored,) = calculator.get_state()["wavefunction"]["parameters"]["orbitals"]
    return stored["mean_field"]["orbitals"] @ stored["occupied"]["0"]


def test_a_small_move_and_strain_take_a_few_steps(atoms):
    calculator = QMC(wavefunction=FIXTURE, target_force_error=0.5, seed=1)
    atoms.rattle(0.02, seed=1)
    atoms.set_cell(atoms.cell * 0.99, scale_atoms=True)
    calculator.get_forces(atoms)
    assert calculator.diagnostics["carried"]
    assert calculator.diagnostics["optimisation_iterations"] <= 8
    stored = load_tree(FIXTURE, "qmcforce-wavefunction", 1)[1]["results"]
    assert calculator.results["variance"] < 1.6 * stored["variance"]


def test_wrapping_an_atom_at_a_twist_changes_only_the_phase_of_its_coefficients(atoms):
    plain, wrapped = (QMC(wavefunction=FIXTURE, optimize="none", samples=64, seed=1) for _ in range(2))
    atoms.rattle(0.02, seed=1)
    plain.get_forces(atoms)
    atoms.positions[0] += atoms.cell[0]
    wrapped.get_forces(atoms)
    expected = _orbitals(plain)
    expected[: len(expected) // 4] *= np.exp(2j * np.pi * plain.settings.twist[0])
    projectors = [c @ c.conj().T for c in (_orbitals(wrapped), expected)]
    np.testing.assert_allclose(*projectors, atol=1e-5)
    np.testing.assert_allclose(wrapped.results["forces"], plain.results["forces"], atol=1e-2)


def test_a_jump_or_other_atoms_start_afresh():
    calculator = QMC(optimize="none", samples=64, seed=1)
    carried = []
    for symbols, length in [("H2", 0.7), ("H2", 0.8), ("H2", 2.5), ("HeH", 2.5)]:
        calculator.get_forces(Atoms(symbols, [[0, 0, 0], [0, 0, length]]))
        carried.append(calculator.diagnostics["carried"])
    assert carried == [False, True, False, False]


def test_a_grid_of_twists_is_the_weighted_mean_of_its_points():
    def run(samples, **twist):
        calculator = QMC(optimize="none", samples=samples, seed=samples + len(str(twist)), **twist)
        calculator.get_forces(triclinic_h4())
        return calculator.results

    grid, points = run(8000, twists=(3, 1, 1)), [run(4000), run(4000, twist=(1 / 3, 0, 0))]
    for name in ("energy", "forces", "stress"):
        mean = (points[0][name] + 2 * points[1][name]) / 3
        error = np.hypot(points[0][f"{name}_error"], 2 * points[1][f"{name}_error"]) / 3
        assert np.max(np.abs(grid[name] - mean) / np.hypot(error, grid[f"{name}_error"])) < 4
        assert np.mean(grid[f"{name}_error"] / error) == pytest.approx(1, abs=0.3)
    # Equal weights would be seen.
    assert np.max(np.abs(points[0]["stress"] - points[1]["stress"]) / 6 / grid["stress_error"]) > 8
