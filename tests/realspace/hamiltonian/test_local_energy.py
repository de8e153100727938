"""The kernels against their slow twin, and every adjoint against central differences."""

import functools

import numpy as np
import pytest
from ase.units import Bohr, Hartree

from qmcforce.estimates.results import as_results
from qmcforce.kernels.lanes import plain
from qmcforce.realspace.hamiltonian.pseudopotential_tables import make_pseudopotential
from qmcforce.realspace.sampling.warp import warp_fractions
from qmcforce.realspace.vmc.energy import EnergySums, slope_columns
from qmcforce.runtime.parallel import Team
from qmcforce.wavefunctions.forms.conversion import Target, convert
from tests.forms import normal
from tests.probes import CASES, OPEN_CELLS, OTHER_FORMS, Probe, assert_close, derivative

CELLS = [
    name
    for name, case in CASES.items()
    if case[2] is not None and not name.startswith(("cell,", "twisted cell, tuned", *OPEN_CELLS))
]
_SOME_BACKFLOW = ["one core only, backflow", "twisted cell with cores, backflow"]
WITH_JASTROW = [name for name in CASES if not name.startswith("bare")]


@pytest.fixture(autouse=True)
def _untruncated(monkeypatch):
    """The twin leaves nothing out. The effect of the usual truncations has a test of its own."""
    monkeypatch.setattr("qmcforce.wavefunctions.shells.IMAGE_TOLERANCE", 1e-13)
    monkeypatch.setattr("qmcforce.realspace.hamiltonian.pseudopotential_tables.TOLERANCE", 1e-12)


@pytest.mark.parametrize("name", CASES)
def test_local_energy_equals_the_twins(name):
    probe = Probe.named(name)
    reading, twin = probe.run(), probe.twin()
    quaternions, points = (
        plain(reading.randoms.rotations)[0],
        reading.model.hamiltonian.pseudopotential.points,
    )
    for walker in (0, 5):
        expected = twin.local_energy(probe.electrons[walker], quaternions[..., walker], points)
        assert reading.batch.energies[0, walker] == pytest.approx(expected.real, rel=1e-6)
        assert reading.batch.node_proximity[0, walker] == pytest.approx(
            twin.node_proximity(probe.electrons[walker]), rel=1e-7
        )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("particles", ["electrons", "nuclei"])
def test_adjoints_by_positions(name, particles):
    probe = Probe.named(name)
    reading, n = probe.run(), probe.electrons.shape[1]
    direction = np.random.default_rng(2).normal(size=(n + len(probe.positions), 3)) / 3
    direction[slice(n, None) if particles == "electrons" else slice(n)] = 0

    def moved(h):
        return probe.changed(
            electrons=probe.electrons + h * direction[:n], positions=probe.positions + h * direction[n:]
        )

    assert_close(
        (reading.gradients("energy") * direction).sum(axis=(1, 2)), derivative(lambda h: moved(h).energies())
    )
    assert_close(
        (reading.gradients("log") * direction).sum(axis=(1, 2)), derivative(lambda h: moved(h).log_psi())
    )


@pytest.mark.parametrize("name", OPEN_CELLS)
def test_adjoints_by_a_strain_in_the_periodic_directions(name):
    probe = Probe.named(name)
    within, strain = np.linalg.pinv(probe.cell) @ probe.cell, np.random.default_rng(2).normal(size=(3, 3))
    strain = within @ (strain + strain.T) @ within / 4
    energy, log = strain[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] @ probe.run().batch.slopes[0, :, -6:]
    assert_close(energy, derivative(lambda h: probe.strained(h * strain).energies()))
    assert_close(log, derivative(lambda h: probe.strained(h * strain).log_psi()))


@pytest.mark.parametrize("name", WITH_JASTROW)
def test_adjoints_by_jastrow_coefficients(name):
    probe = Probe.named(name)
    start = probe.parameters.coefficients
    direction = np.random.default_rng(3).normal(size=len(start)) / 5
    energy, log = direction @ probe.run().batch.parameter_slopes[0]
    assert_close(energy, derivative(lambda h: probe.with_jastrow(start + h * direction).energies()))
    assert_close(log, derivative(lambda h: probe.with_jastrow(start + h * direction).log_psi()))


@pytest.mark.parametrize(
    "name",
    [
        "water",
        "radical with p projector",
        "Cartesian g shells",
        "twisted cell",
        "two twists",
        *OTHER_FORMS,
        *_SOME_BACKFLOW,
    ],
)
def test_adjoint_by_the_parameters_of_the_antisymmetric_part(name):
    probe = Probe.named(name)
    (orbitals,), system = probe.parameters.orbitals, probe.system()
    parametrisation = orbitals.form_or_default(system.n_up, system.n_down).parametrisation(
        orbitals.mean_field.levels
    )
    probe = probe.with_form(parametrisation.form(np.zeros(parametrisation.size)))
    reading = probe.run()
    gradient = parametrisation.gradient(reading.batch.orbital_sums[0], reading.model.to_functions(orbitals))
    # A step is a direction that the form can take, whatever its constraints.
    other = np.random.default_rng(4).normal(size=(2, len(reading.batch.orbital_sums[0])))
    other = parametrisation.gradient(
        other[0] + (1j * other[1] if "twist" in name else 0),
        np.eye(*reading.model.to_functions(orbitals).shape),
    )
    direction = parametrisation.steps(np.zeros(parametrisation.size), other[None])[0][0]
    direction /= np.linalg.norm(direction)
    expected = derivative(lambda h: probe.with_form(parametrisation.form(h * direction)).log_psi())
    assert gradient @ direction == pytest.approx(reading.batch.weights[0] @ expected, rel=1e-6)


FORMS = ["water", "radical with p projector", "twisted cell", *OTHER_FORMS]


def _mixing(probe, seed):
    """A random change L of the orbitals into one another, of their own kind of numbers."""
    return normal(np.random.default_rng(seed), np.iscomplexobj(probe.orbitals), *probe.orbitals.shape) / 30


@pytest.mark.parametrize("name", FORMS + _SOME_BACKFLOW)
def test_adjoints_by_orbitals_that_follow_the_nuclei(name):
    probe = Probe.named(name)
    reading, (orbitals,), mixing = probe.run(), probe.parameters.orbitals, _mixing(probe, 5)
    system, batch = reading.model.system, reading.batch
    form = orbitals.form_or_default(system.n_up, system.n_down)
    change = form.tables(reading.model.to_functions(orbitals) @ mixing).by_function
    log, product = np.einsum("ksfow,sfo->kw", batch.following_sums, change).real / batch.weights

    def moved(h):
        return probe.with_orbitals(probe.orbitals + h * probe.orbitals @ mixing)

    assert_close(log, derivative(lambda h: moved(h).log_psi()))
    assert_close(product - 2 * batch.energies[0] * log, derivative(lambda h: moved(h).energies()), 1e-5)


@pytest.mark.parametrize("name", FORMS)
def test_the_way_towards_a_nearby_form_changes_it_by_as_much_but_for_a_factor(name):
    probe = Probe.named(name)
    (orbitals,), mixing, system = probe.parameters.orbitals, _mixing(probe, 6), probe.system()
    form = orbitals.form_or_default(system.n_up, system.n_down)

    def other(h):
        return form.rotated(np.eye(len(mixing)) + h * mixing)

    # Two sets of walkers, whose means of the change in ln|Ψ| have that factor in common.
    found, expected = [], []
    for own in (probe, probe.changed(electrons=probe.electrons + 0.3)):
        reading = own.run()
        way = derivative(lambda h, at=reading: form.towards(other(h), at.model.to_functions(orbitals)))
        weights = reading.batch.weights[0]
        found.append(np.vdot(reading.batch.orbital_sums[0], way).real / weights.sum())
        expected.append(
            np.average(derivative(lambda h, at=own: at.with_form(other(h)).log_psi()), weights=weights)
        )
    assert found[0] - found[1] == pytest.approx(expected[0] - expected[1], rel=1e-5)


@pytest.mark.parametrize("name", ["water", "one core only", "overlapping cores", "twisted cell"])
def test_a_determinant_as_a_geminal_and_as_a_pfaffian_gives_the_same_terms(name):
    probe = Probe.named(name)
    expected, system, levels = (
        probe.run().batch,
        probe.system(),
        probe.parameters.orbitals[0].mean_field.levels,
    )
    form = probe.parameters.orbitals[0].form_or_default(system.n_up, system.n_down)
    for target in (Target(True, False, system.n_up + 2), Target(True), Target(True, True)):
        form, overlap = convert(form, target, levels)
        batch = probe.with_form(form).run().batch
        assert overlap == 1
        assert_close(batch.energies, expected.energies)
        assert_close(batch.slopes, expected.slopes)


def _assembled(reading):
    """Forces and stress as users get them, in atomic units."""
    system = reading.model.system
    sums = EnergySums(np.ones(1), 1, slope_columns(len(system.symbols), True))
    sums.add(0, 0, reading.batch)
    results = as_results(sums.estimate(Team()), system.volume, Team())
    return results["forces"] * Bohr / Hartree, results.get("stress", 0) * Bohr**3 / Hartree


def _reweighted_energy(probe, weights, jacobians=1.0):
    weights = weights * np.exp(2 * probe.log_psi()) * jacobians
    return weights @ probe.energies() / weights.sum()


@pytest.mark.parametrize(
    "name", ["water", "one core only", "cell", "twisted cell", "twisted cell with cores", *_SOME_BACKFLOW]
)
def test_force_is_the_slope_of_the_reweighted_warped_energy(name):
    probe = Probe.named(name)
    reading = probe.run()
    weights = reading.batch.weights[0] * np.exp(-2 * probe.log_psi())
    direction = np.random.default_rng(5).normal(size=probe.positions.shape) / 3
    fractions = functools.partial(
        warp_fractions, reading.model.lattice, probe.positions, reading.model.system.charges
    )
    flow = fractions(probe.electrons) @ direction
    slopes = [
        derivative(lambda h, e=e: fractions(probe.electrons + h * e) @ direction, 1e-5) for e in np.eye(3)
    ]

    def energy(h):
        jacobians = np.linalg.det(np.eye(3) + h * np.stack(slopes, axis=-1)).prod(axis=1)
        moved = probe.changed(positions=probe.positions + h * direction, electrons=probe.electrons + h * flow)
        return _reweighted_energy(moved, weights, jacobians)

    assert -(_assembled(reading)[0] * direction).sum() == pytest.approx(derivative(energy), rel=1e-6)


@pytest.mark.parametrize("name", CELLS)
def test_all_six_stresses_are_slopes_of_the_reweighted_energy(name):
    probe = Probe.named(name)
    reading = probe.run()
    weights = reading.batch.weights[0] * np.exp(-2 * probe.log_psi())
    expected = []
    for a, b in [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]:
        strain = np.outer(np.eye(3)[a], np.eye(3)[b]) / 2
        expected.append(
            derivative(lambda h, s=strain: _reweighted_energy(probe.strained(h * (s + s.T)), weights))
        )
    assert_close(_assembled(reading)[1] * reading.model.system.volume, np.array(expected))


@pytest.mark.parametrize("name", ["cell", "twisted cell", "overlapping cores"])
def test_truncations_change_forces_by_under_a_millielectronvolt_per_angstrom(name, monkeypatch):
    probe = Probe.named(name)
    probe = probe.changed(electrons=probe.run(sweeps=40).electrons)
    exact = _assembled(probe.run())[0]
    rule = probe.run().model.hamiltonian.pseudopotential.points
    monkeypatch.undo()
    # The rule goes by the potential's range, and must be the same on both sides.
    monkeypatch.setattr("qmcforce.realspace.hamiltonian.pseudopotential_tables._rule", lambda *_: rule)
    assert 0 < np.abs(_assembled(probe.run())[0] - exact).max() * 51.4 < 1e-3


def test_determinant_locality_changes_the_energy_and_its_adjoint_together(monkeypatch):
    probe = Probe.named("overlapping cores")
    usual = probe.energies()
    monkeypatch.setattr(
        "qmcforce.realspace.model.make_pseudopotential",
        lambda *arguments: make_pseudopotential(*arguments)._replace(determinant_locality=True),
    )
    direction = np.random.default_rng(6).normal(size=probe.positions.shape) / 3
    assert np.abs(probe.energies() - usual).max() > 1e-3
    assert_close(
        (probe.run().gradients("energy")[:, -2:] * direction).sum(axis=(1, 2)),
        derivative(lambda h: probe.changed(positions=probe.positions + h * direction).energies()),
    )
