"""Single precision: where it is chosen, what it changes, and that its walkers go wherever others do."""

import numpy as np
import pytest
from ase.build import molecule

from qmcforce.calculators import QMC
from qmcforce.errors import InputError
from qmcforce.meanfield import MeanField
from qmcforce.observables import observe
from qmcforce.realspace.method.precision import choose_precision
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.settings import Settings
from qmcforce.system import System
from support.cases import TRICLINIC, case, hydrogen
from support.precision import rounding_errors


def shifted(atoms, distance):
    atoms.translate([distance, 0, 0])
    return atoms


@pytest.mark.parametrize(
    ("atoms", "settings", "coefficient", "expected"),
    [
        (molecule("H2O"), {}, 1, "single"),
        (shifted(hydrogen(6, 1.4, seed=1), 1000), {}, 1, "single"),
        (molecule("H2"), {"precision": "single"}, 1, "single"),
        (molecule("H2O"), {"precision": "double"}, 1, "double"),
        (molecule("H2"), {}, 1, "double"),
        (molecule("H2O"), {}, 20, "double"),
        (shifted(molecule("H2O"), 50), {}, 1, "double"),
        *(
            (molecule("H2O"), own, 1, "double")
            for own in ({"ecp": None}, {"method": "dmc"}, {"ansatz": "agp"})
        ),
    ],
)
def test_the_choice(atoms, settings, coefficient, expected):
    settings = Settings.create(**settings)
    system = System.from_atoms(atoms, settings)
    field = MeanField(coefficient * np.eye(system.mol.nao), None, None, 0.0, 0)
    assert (
        choose_precision(system, settings, Parameters(None, (Orbitals((0, 0, 0), 1.0, field),))).name
        == expected
    )


@pytest.mark.parametrize("settings", [{"method": "lrdmc"}, {"ansatz": "pfaffian"}])
def test_it_is_refused_where_it_has_no_kernels(settings):
    with pytest.raises(InputError, match="precision='single' needs method='vmc' and ansatz='sd'"):
        QMC(precision="single", **settings)


@pytest.mark.parametrize(
    ("atoms", "settings"),
    [
        (case("hydroxyl"), {}),
        (shifted(hydrogen(8, 1.3, seed=1, shape=TRICLINIC), 1000), {"twist": (0.25, 0.1, -0.3)}),
    ],
    ids=["open shell with cores", "twisted cell far from the origin"],
)
def test_it_changes_a_force_by_less_than_a_thousandth_of_an_electronvolt_per_angstrom(atoms, settings):
    calculator = QMC(samples=512, seed=1, **settings)
    found = rounding_errors(atoms, calculator, steps=60)
    assert calculator.diagnostics["precision"] == "single"
    np.testing.assert_allclose(calculator.results["forces"].sum(axis=0), 0, atol=1e-10)
    assert 0 < found["forces"] < 1e-3
    assert found["energy"] < 2e-4
    assert found.get("stress", 0) < 0.05


def test_its_walkers_resume_exactly_and_serve_double_precision_too(tmp_path):
    atoms = hydrogen(6, 1.5, seed=2)
    first, second = (QMC(optimize="none", samples=2000, seed=1, threads=2) for _ in range(2))
    first.get_forces(atoms)
    assert first.diagnostics["walkers"] == 32
    second.set_state(first.get_state())
    atoms.rattle(0.01, seed=1)
    np.testing.assert_array_equal(first.get_forces(atoms), second.get_forces(atoms))

    first.set(orbital_response=False)
    np.testing.assert_allclose(first.get_forces(atoms).sum(axis=0), 0, atol=1e-10)

    observed = observe(first, "energy", samples=2000)
    first.save(tmp_path / "single.h5")
    double = QMC(
        wavefunction=tmp_path / "single.h5", precision="double", optimize="none", samples=2000, seed=2
    )
    double.get_forces(atoms)
    assert (double.diagnostics["carried"], double.diagnostics["walkers"]) == (True, 8)
    for other in (observed, double.results):
        error = np.hypot(first.results["energy_error"], other["energy_error"])
        assert abs(other["energy"] - first.results["energy"]) < 4 * error
