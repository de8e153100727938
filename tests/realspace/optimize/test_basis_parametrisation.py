import numpy as np
import pytest

from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.basis_parametrisation import (
    BasisParametrisation,
    density_matrix,
)
from qmcforce.wavefunctions.forms.conversion import Target, convert
from qmcforce.wavefunctions.forms.slater import Slater
from tests.forms import random_form
from tests.probes import Probe, derivative


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("water", {}),
        ("water", {"basis": "ccecp-cc-pvdz:cartesian"}),
        ("one core only, Slater", {}),
        ("bare, Slater", {}),
        ("twisted cell", {}),
        ("twisted cell, Slater", {}),
        ("overlapping cores, agp", {}),
        ("one core only, pfaffian", {}),
        ("twisted cell, pfn", {}),
        ("water, multideterminant", {}),
    ],
)
def test_gradient_by_exponents_and_coefficients(name, settings, monkeypatch):
    monkeypatch.setattr("qmcforce.wavefunctions.shells.IMAGE_TOLERANCE", 1e-13)
    probe = Probe.named(name)
    probe = probe.changed(settings=probe.settings | settings | {"optimize_basis": True}).randomised(0)
    system, rng = probe.system(), np.random.default_rng(1)
    parametrisation = BasisParametrisation(probe.parameters.basis, Model(system))
    coordinates, direction = rng.normal(0, 0.03, parametrisation.size), rng.normal(size=parametrisation.size)

    def moved(h):
        return probe.changed(
            parameters=probe.parameters.with_basis(parametrisation.basis(coordinates + h * direction))
        )

    reading, (orbitals,) = moved(0).run(), moved(0).parameters.orbitals
    layouts, form = (
        reading.model.layouts(orbitals.basis),
        orbitals.form_or_default(system.n_up, system.n_down),
    )
    by_mixing = form.mixing_gradient(reading.batch.orbital_sums[0], reading.model.to_functions(orbitals))
    gradient = parametrisation.gradient(parametrisation.slopes(coordinates, layouts), layouts, by_mixing)
    expected = reading.batch.weights[0] @ derivative(lambda h: moved(h).log_psi())
    assert gradient @ direction == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("electrons", [(2, 2), (3, 1), (2, 1)])
def test_a_determinant_has_the_same_density_in_every_form(electrons):
    form, one = random_form("sd", 6, electrons, True, np.random.default_rng(0)), np.eye(6)
    form = Slater((form.occupied[0], form.occupied[0][:, : electrons[1]]))
    expected = sum(own @ own.conj().T for own in form.occupied)
    np.testing.assert_allclose(density_matrix(form, one), expected, atol=1e-10)
    for target in (Target(True), Target(True, True)):
        paired = convert(form, target, np.arange(6.0))[0]
        np.testing.assert_allclose(density_matrix(paired, one), expected, atol=1e-10)
