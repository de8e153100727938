"""The calculator's forces with frozen orbitals, against the exact slope of a bare determinant's energy."""

import functools
import json
import subprocess
import sys

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

from qmcforce.calculators import QMC
from qmcforce.errors import QMCWarning
from support.slopes import determinant_slopes, sampled_slope
from tests.meanfield.response.molecules import hydrogen_pentagon

# Far too much exchange makes poor orbitals, and so a large response.
POOR = "2*slater,"
BARE = {"mean_field": POOR, "jastrow": False, "optimize": "none", "seed": 1}
POSITIONS = [[0, 0, 0], [0.75, 0.1, 0], [1.7, 0.6, 0.2], [2.1, 1.3, 0.5]]


def _hydrogens(count):
    return Atoms(f"H{count}", POSITIONS[:count])


def _run(atoms, **settings):
    calculator = QMC(**{"threads": 1, "seed": 1} | settings)
    calculator.get_forces(atoms)
    return calculator


@functools.cache
def _reference(count, atom):
    direction = np.outer(np.arange(count) == atom, [1, 0, 0])
    return direction, determinant_slopes(_hydrogens(count), POOR, direction)


def _check_slopes(results, count):
    """As each of the first two atoms moves along x: within 4σ, where fixed coefficients are 8σ off."""
    misses = []
    for atom in range(2):
        direction, expected = _reference(count, atom)
        slope, error = sampled_slope(results, direction)
        misses.append(np.abs(expected - slope) / error)
    exact, frozen = np.max(misses, axis=0)
    assert exact < 4
    assert frozen > 8


@pytest.mark.parametrize(("count", "threads"), [(4, 1), (3, 2)])
def test_the_forces_are_the_slope_of_the_energy_and_meet_their_target(count, threads):
    results = _run(_hydrogens(count), target_force_error=0.1, threads=threads, **BARE).results
    _check_slopes(results, count)
    assert results["forces_approximation"] == ""
    assert 0.08 < np.sqrt(np.mean(results["forces_error"] ** 2)) <= 0.1
    np.testing.assert_allclose(results["forces_covariance"] @ np.tile(np.eye(3), (count, 1)), 0, atol=1e-12)


def test_the_optimisers_samples_serve_the_response_along_a_trajectory():
    """A plain run with the same wavefunction agrees within 4σ, and one without the response does not."""
    atoms = _hydrogens(3)
    calculator = _run(atoms, mean_field=POOR, optimize="jastrow", target_force_error=0.15)
    atoms.positions[1, 0] += 0.01
    calculator.get_forces(atoms)
    followed, diagnostics = calculator.results, calculator.diagnostics
    assert (diagnostics["carried"], diagnostics["response_right_hand_sides"]) == (True, 9)
    assert diagnostics["optimisation_iterations"] <= 8
    misses = []
    for orbital_response in (True, False):
        calculator.set(optimize="none", orbital_response=orbital_response)
        forces = calculator.get_forces(atoms)
        error = np.hypot(calculator.results["forces_error"], followed["forces_error"])
        misses.append(np.max(np.abs(forces - followed["forces"]) / error))
    assert misses[0] < 4 < misses[1]


@pytest.mark.parametrize(
    ("settings", "label", "solved"),
    [
        ({}, "", 6),
        ({"samples": 27}, "", 6),
        ({"mean_field": "hf", "jastrow": False}, "", 0),
        ({"basis": "sto-3g", "spin": 2}, "", 0),
        ({"orbital_response": False}, "frozen-orbitals", 0),
        ({"mean_field": "tpss"}, "frozen-orbitals", 0),
        ({"samples": 8}, "frozen-orbitals", 0),
    ],
)
def test_the_label_says_whether_the_term_is_missing(settings, label, solved):
    calculator = _run(molecule("H2"), **{"optimize": "none", "samples": 500} | settings)
    assert calculator.results["forces_approximation"] == label
    assert calculator.diagnostics["response_right_hand_sides"] == solved


def test_orbitals_optimised_earlier_have_no_response():
    calculator = _run(molecule("H2"), samples=500)
    calculator.set(optimize="none")
    calculator.get_forces(molecule("H2"))
    assert calculator.results["forces_approximation"] == "frozen-orbitals"


def test_a_singular_response_is_left_out_with_a_warning():
    with pytest.warns(QMCWarning, match="response: it is singular"):
        calculator = _run(hydrogen_pentagon(), optimize="none", samples=500)
    assert calculator.results["forces_approximation"] == "frozen-orbitals"


SCRIPT = f"""
import json
from ase import Atoms
from qmcforce.calculators import QMC
from qmcforce.runtime.parallel import world
from qmcforce.meanfield.response.term import OrbitalResponse

def run(samples):
    calculator = QMC(samples=samples, threads=1, **{BARE})
    calculator.get_forces(Atoms("H4", {POSITIONS}))
    results = {{name: calculator.results[name].tolist() for name in ("forces", "forces_covariance")}}
    return results | {{"solved": calculator.diagnostics["response_right_hand_sides"]}}

runs = [run(100_001), run(16)]
OrbitalResponse.is_cheap = lambda *_: False
everyone = world().gather([*runs, run(16)])
if world().is_root:
    print(json.dumps(everyone))
"""


def test_ranks_share_the_table_and_the_z_vectors():
    """The z-vectors must give what the table does for the same samples."""
    command = ["mpiexec", "-n", "2", sys.executable, "-c", SCRIPT]
    process = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert process.returncode == 0, process.stderr
    first, second = json.loads(process.stdout)
    assert first == second
    long, by_table, by_z_vectors = first
    assert [run["solved"] for run in first] == [12, 12, 1 + 16]
    _check_slopes(long, 4)
    for name in ("forces", "forces_covariance"):
        np.testing.assert_allclose(by_z_vectors[name], by_table[name], atol=1e-3 * np.max(by_table[name]))
