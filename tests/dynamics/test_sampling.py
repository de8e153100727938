"""The integrators sample what they should. validation/dynamics_wells.py has the long forms."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.md.langevin import Langevin
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.dynamics import PIOUD, FirstOrderLangevin, SecondOrderLangevin
from qmcforce.dynamics._kick import NoisyKick
from qmcforce.dynamics._ring import oscillator_step
from support.models import LopsidedWell, NoisyModel, Well, mean_and_error, record
from tests.dynamics.impulses import stationary_mean

T = 300.0
KT = units.kB * T


@pytest.mark.parametrize("noise", [0.0, 1.5])
def test_second_order_is_exact_at_whole_steps_and_high_by_the_known_factor_between(noise):
    well, timestep = Well(2, noise=noise), 0.5 * units.fs
    atoms = well.atoms()

    def observe(dynamics):
        kinetic = ((atoms.get_momenta().ravel() / well.root_mass) @ well.modes) ** 2 / 2
        return np.array(
            [*well.mode_energies(np.array([dynamics.whole_step_positions, atoms.positions])), kinetic]
        )

    whole, half, kinetic = stationary_mean(
        atoms,
        lambda rng: SecondOrderLangevin(atoms, timestep, temperature_K=T, friction=0.25 / units.fs, rng=rng),
        observe,
        decay_steps=100,
    ) / (KT / 2)
    factor = 1 / (1 - (well.frequencies * timestep) ** 2 / 4)
    assert whole == pytest.approx(1, rel=1e-3)
    assert half == pytest.approx(factor, rel=1e-3)
    assert kinetic == pytest.approx(factor, rel=1e-3)


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-4), (1.0, 0.02)])
def test_first_order_has_no_step_bias_where_eulers_rule_is_39_percent_off(noise, tolerance):
    well = Well(2, noise=noise)
    atoms = well.atoms()
    energies = stationary_mean(
        atoms,
        lambda rng: FirstOrderLangevin(atoms, 0.02, temperature_K=T, rng=rng),
        lambda _: well.mode_energies(atoms.positions),
        decay_steps=100,
    )
    assert energies == pytest.approx(KT / 2, rel=tolerance)


def test_pioud_and_both_kinetic_estimators_give_the_exact_value_for_the_bead_count():
    well, beads = Well(1, noise=3.0), 3
    atoms = well.atoms()

    def observe(ring):
        virial = ring.get_centroid_virial_kinetic_energy() - 1.5 * KT
        potential = well.mode_energies(ring.bead_positions).mean(axis=0)
        return np.array([*potential, virial, ring.get_primitive_kinetic_energy() - 1.5 * beads * KT])

    *potential, virial, primitive = stationary_mean(
        atoms,
        lambda rng: PIOUD(
            atoms, 0.25 * units.fs, temperature_K=T, beads=beads, friction=0.3 / units.fs, rng=rng
        ),
        observe,
        decay_steps=90,
    )
    exact = well.exact_mode_energies(T, beads)
    assert exact.sum() > 2 * 1.5 * KT
    assert potential == pytest.approx(exact, rel=0.02)
    assert virial + 1.5 * KT == pytest.approx(exact.sum(), rel=0.02)
    assert primitive + 1.5 * beads * KT == pytest.approx(exact.sum(), rel=0.02)


def test_plain_langevin_overheats_on_the_same_forces():
    well = Well(8)
    atoms = well.atoms()
    plain = Langevin(
        atoms,
        0.5 * units.fs,
        temperature_K=T,
        friction=0.02 / units.fs,
        fixcm=False,
        rng=np.random.default_rng(1),
    )
    assert well.mode_energies(record(plain, 400, atoms.get_positions)).mean() > 1.5 * KT / 2


@pytest.mark.parametrize("damping", [0.02, 0.3])
def test_a_covariance_from_32_blocks_does_not_heat(damping):
    """The stationary temperature of the kick, from its matrices alone. Used raw, it is 5% and 70% high."""
    size, rng, kick = 40, np.random.default_rng(2), NoisyKick()
    gained, lost = 0.0, 0.0
    for step in range(1200):
        draws = rng.standard_normal((size, 31))
        inverse = np.linalg.inv(np.eye(size) + kick._debiased(damping * (draws @ draws.T / 31)[None])[0])
        if step >= 200:
            gained += damping * np.sum(inverse**2)
            lost += np.trace(inverse) - np.sum(inverse**2)
    assert gained / lost == pytest.approx(1, abs=0.015)


def test_second_order_follows_noise_that_depends_on_position():
    well = LopsidedWell(atom_count=10)
    atoms = well.atoms()
    dynamics = SecondOrderLangevin(atoms, 0.5 * units.fs, temperature_K=T, rng=np.random.default_rng(3))
    x = record(dynamics, 3000, lambda: dynamics.whole_step_positions.ravel())
    grid, weights = well.density(T)
    for power, largest_error in ((1, 1e-3), (2, 1e-4)):
        mean, error = mean_and_error((x**power).mean(axis=1))
        assert error < largest_error
        assert abs(mean - weights @ grid**power) < 4 * error


def test_first_order_corrects_for_a_metric_that_depends_on_position(monkeypatch):
    """With a short memory, so that the metric follows the position and the correction is large."""

    def exact(atoms):
        return {"energy": 4 * np.sum(atoms.positions**2), "forces": -8 * atoms.positions}

    def mean_position():
        atoms = Atoms("H8", np.zeros((8, 3)))
        atoms.calc = NoisyModel(exact, LopsidedWell(noise=0.3).factor)
        dynamics = FirstOrderLangevin(
            atoms, 0.02, temperature_K=T, metric_memory=3, rng=np.random.default_rng(4)
        )
        return mean_and_error(record(dynamics, 2000, atoms.get_positions).mean(axis=(1, 2)), blocks=15)

    mean, error = mean_position()
    assert abs(mean) < 4 * error
    monkeypatch.setattr(FirstOrderLangevin, "_metric_force", lambda self, metric, _: np.zeros(len(metric)))
    assert mean_position()[0] > 8 * error


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0.01, 100), st.floats(0, 500), st.floats(0.001, 2))
def test_the_rings_step_keeps_the_canonical_distribution(frequency, friction, time):
    drift, covariance = oscillator_step(frequency, friction, time)
    scale = np.diag([frequency, 1.0])
    canonical = np.diag([frequency**-2, 1.0])
    assert scale @ (drift @ canonical @ drift.T + covariance) @ scale == pytest.approx(np.eye(2), abs=1e-9)
    assert np.linalg.det(drift) == pytest.approx(np.exp(-friction * time), abs=1e-9)
