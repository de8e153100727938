"""A large cell's LDA follows only its lowest orbitals, in single precision, on a mesh that ranks share."""

import numpy as np
import pytest
from ase.units import Bohr, Hartree

from qmcforce.meanfield import driver
from qmcforce.meanfield.forces import lda_slopes
from qmcforce.meanfield.scf import ScfProblem
from support.cases import TRICLINIC, hydrogen
from support.cell_slopes import solved
from support.ranks import alone_and_on_two_ranks


def figures(atoms, twist, previous=None):
    system, field, kpoint = solved(atoms, twist, previous=previous)
    slopes, filled = lda_slopes(system, field, kpoint), field.orbitals[:, : system.n_up]
    return field, slopes.gradient * Hartree / Bohr, filled @ filled.conj().T


@pytest.mark.parametrize("twist", [(0, 0, 0), (0.25, 0.1, -0.3)])
def test_it_equals_the_plain_iteration_in_double_precision(twist, monkeypatch):
    atoms = hydrogen(20, 1.4, seed=1, shape=TRICLINIC)
    with monkeypatch.context() as patch:
        patch.delattr(ScfProblem, "iterate_smeared")
        previous = solved(atoms, twist)[1]
        atoms.rattle(0.02, seed=1)
        field, forces, density = figures(atoms, twist, previous)
    monkeypatch.setattr("qmcforce.meanfield.periodic_dft._LARGE", np.inf)
    monkeypatch.setattr(driver, "_FIELD_CHANGE", 1e-8)
    exact, exact_forces, exact_density = figures(atoms, twist)
    assert field.energy == pytest.approx(exact.energy, abs=5e-5)
    np.testing.assert_allclose(field.levels[:30], exact.levels[:30], atol=5e-5)
    np.testing.assert_allclose(field.levels, exact.levels, atol=1e-3)
    np.testing.assert_allclose(forces, exact_forces, atol=2e-3)
    np.testing.assert_allclose(density, exact_density, atol=5e-4)


def test_the_plain_iteration_takes_over_if_it_fails(monkeypatch):
    atoms = hydrogen(20, 1.4, seed=1)
    expected = solved(atoms, (0, 0, 0))[1].energy
    iterate = driver.iterate_low_levels
    monkeypatch.setattr(driver, "iterate_low_levels", lambda *given: iterate(*given[:-1], cycles=2))
    assert solved(atoms, (0, 0, 0))[1].energy == pytest.approx(expected, abs=5e-5)


ON_RANKS = """
import json
import numpy as np
from qmcforce.calculators import QMC
from qmcforce.meanfield.models import hamiltonians_of
from qmcforce.meanfield.response.cell_term import CellResponse
from qmcforce.runtime.parallel import world
from support.cases import hydrogen
from support.cell_slopes import solved

team, atoms = world(), hydrogen(20, 1.4, seed=1)
atoms.calc = QMC(twist=(0.25, 0.1, -0.3), optimize="none", samples=512, seed=1, threads=1)
atoms.get_forces()
reference = atoms.calc._lda_reference(atoms)
system, field, kpoint = solved(atoms, (0.25, 0.1, -0.3))
response = CellResponse(system, field, kpoint, 1, team=team)
rows = np.random.default_rng(0).normal(size=(3, 2 * response.rotations.size))
found = {
    "qmc": atoms.get_forces().tolist(),
    "errors": atoms.calc.results["forces_error"].tolist(),
    "label": atoms.calc.results["forces_approximation"],
    "lda": reference.get_forces(atoms).tolist(),
    "response": response.slopes(rows).tolist(),
    "points": len(hamiltonians_of(system, "lda", kpoint, team)[0][0].on_mesh.values),
}
everyone = team.gather(found)
if team.is_root:
    print(json.dumps(everyone))
"""


def test_two_ranks_share_the_mesh_and_agree_with_one():
    (alone,), (first, second) = alone_and_on_two_ranks(ON_RANKS)
    assert first.pop("points") + second.pop("points") == alone["points"]
    assert first == second
    assert first["label"] == alone["label"] == ""
    np.testing.assert_allclose(first["lda"], alone["lda"], atol=1e-3)
    np.testing.assert_allclose(first["response"], alone["response"], atol=1e-3 * np.std(alone["response"]))
    misses = np.subtract(first["qmc"], alone["qmc"]) / np.hypot(first["errors"], alone["errors"])
    assert np.mean(misses**2) < 1.8
