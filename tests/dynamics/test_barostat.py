"""Dynamics at constant pressure. `validation.dynamics_pressure` holds the distributions more tightly."""

import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.analysis import average
from qmcforce.dynamics import PIOUD, SecondOrderLangevin
from qmcforce.dynamics._kick import NoisyKick
from qmcforce.errors import InputError, RunError
from support.models import NoisyModel, record
from support.pressure_models import HarmonicSolid, IdealGas, cell_of


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 3), st.integers(1, 4), st.sampled_from([1, 6]), st.integers(0, 99))
def test_the_joint_kick_is_that_of_one_large_matrix(beads, size, shared, seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(beads, size + shared, 3))
    noise, whole = factors @ factors.mT, np.zeros((beads * size + shared,) * 2)
    for bead, own in enumerate(noise):
        places = [*range(bead * size, (bead + 1) * size), *range(-shared, 0)]
        whole[np.ix_(places, places)] += own
    whole += np.diag(np.repeat([0.1, 0.3], [beads * size, shared]))
    momenta, halves = ((rng.normal(size=(beads, size)), rng.normal(size=shared)) for _ in range(2))
    expected = NoisyKick().apply(np.append(*momenta)[None], np.append(*halves)[None], whole[None], 0.0)
    found = NoisyKick().apply_with_shared(momenta, halves, noise, (0.1, 0.3))
    np.testing.assert_allclose(np.append(*found), expected[0], atol=1e-10)


@pytest.mark.parametrize(("flexible", "fixcm"), [(False, True), (True, False)])
def test_without_friction_the_enthalpy_and_the_piston_keep_their_sum(flexible, fixcm):
    """With ASE's own stress, which is computed only when it is asked for."""
    drifts, kT = [], units.kB * 900
    for timestep in (4.0, 2.0):
        atoms = bulk("Cu", a=3.7, cubic=True)
        atoms.set_cell(atoms.cell + 0.05 * np.tri(3), scale_atoms=True)
        atoms.rattle(0.08, seed=1)
        atoms.calc = EMT()
        options = {"pressure": 5 * units.GPa, "flexible_cell": flexible, "fixcm": fixcm, "friction": 0}
        dynamics = SecondOrderLangevin(
            atoms, timestep * units.fs, temperature_K=900, barostat_time=1500 * units.fs, **options
        )
        rows, kinetic = [], []
        for _ in dynamics.irun(round(160 / timestep)):
            volume = atoms.get_volume()
            rows.append(
                dynamics.results["energy"] + dynamics.pressure * volume - (1 + fixcm) * kT * np.log(volume)
            )
            kinetic.append(
                atoms.get_kinetic_energy() + np.sum(dynamics.get_state()["barostat"]["piston"] ** 2) / 2
            )
        # The kick lies between two steps' momenta.
        drifts.append(np.ptp(rows[:-1] + np.convolve(kinetic, [0.5, 0.5], "valid")))
    assert drifts[1] < 0.3 * drifts[0]
    assert drifts[1] < 0.003 * np.ptp(rows)


@pytest.mark.parametrize(("beads", "contracted"), [(1, None), (3, None), (4, 2)])
def test_the_damping_is_that_of_the_noise_which_reaches_the_momenta(beads, contracted, monkeypatch):
    """Each source of noise is switched on alone, and what it does to the kick is compared with u."""
    solid, seen = HarmonicSolid(), []

    def spy(kick, momenta, halves, noise, added):
        seen.append((np.append(*halves), noise))
        return momenta

    monkeypatch.setattr(NoisyKick, "apply_with_shared", spy)
    atoms = solid.atoms()
    split = (
        {}
        if contracted is None
        else {"reference": NoisyModel(solid.exact), "qmc_every": 2, "contracted_beads": contracted}
    )
    dynamics = solid.dynamics(atoms, beads, flexible_cell=True, **split)
    if beads > 1:
        dynamics.bead_positions += np.random.default_rng(0).normal(0, 0.3, (beads, 4, 3))
    dynamics.run(0)
    start, factor = dynamics.get_state(), np.random.default_rng(1).normal(0, 0.01, (18, 2))
    noisy = (
        start["split"]["differences"] if split else start["bead_results"] if beads > 1 else [start["results"]]
    )
    for results in noisy:
        results["forces_stress_covariance"] = factor @ factor.T

    def half_kicks(results, column):
        kept, mean = dict(results), start["results"]["stress"]
        start["results"]["stress"] = mean + column[12:] / beads
        results |= {
            "forces": kept["forces"] + column[:12].reshape(4, 3),
            "stress": kept["stress"] + column[12:],
        }
        dynamics.set_state(start)
        dynamics._move()
        results |= kept
        start["results"]["stress"] = mean
        return seen[-1][0]

    for bead, results in enumerate(noisy):
        changes = np.array(
            [half_kicks(results, column) - half_kicks(results, 0 * column) for column in factor.T]
        )
        own = changes[:, [*range(12 * bead, 12 * bead + 12), *range(-6, 0)]]
        np.testing.assert_allclose(
            own.T @ own / (beads * units.kB * 600), seen[-1][1][bead], rtol=1e-6, atol=1e-16
        )


@pytest.mark.parametrize(
    ("kind", "beads", "options"),
    [(IdealGas, 1, {"fixcm": True}), (HarmonicSolid, 3, {"flexible_cell": True})],
    ids=["gas", "solid with beads"],
)
def test_the_volume_has_its_exact_mean_and_width(kind, beads, options):
    """To 4σ. A lost kT would move the gas's mean by 11%, and classical atoms the solid's by 4.5%."""
    system = kind()
    dynamics = system.dynamics(system.atoms(), beads, **options)
    volumes = record(dynamics, 9000 if beads == 1 else 3000, lambda: np.linalg.det(cell_of(dynamics)))
    mean, width = system.exact_volume(beads)
    found, variance = average(volumes / mean), average(((volumes - mean) / width) ** 2)
    assert abs(found.value - 1) < 4 * found.error < (0.1 if kind is IdealGas else 0.03)
    assert abs(variance.value - 1) < 4 * variance.error < 0.7


def test_the_finite_size_pressure_counts_if_it_is_asked_for():
    class Corrected(IdealGas):
        def exact(self, atoms):
            return super().exact(atoms) | {"finite_size_pressure": 0.001}

    cells = []
    for pressure, counted in ((0.004, True), (0.003, False), (0.004, False)):
        gas = Corrected()
        dynamics = gas.dynamics(gas.atoms(), pressure=pressure, finite_size_pressure=counted)
        dynamics._barostat._mass = 5.0
        dynamics.run(20)
        cells.append(dynamics.atoms.cell.array)
    np.testing.assert_allclose(cells[0], cells[1], rtol=1e-10)
    assert cells[2][0, 0] < 0.999 * cells[0][0, 0]


def test_a_wrapper_passes_on_the_joint_noise():
    cells = []
    for wrapped in (False, True):
        solid = HarmonicSolid()
        atoms = solid.atoms()
        atoms.calc = SumCalculator([atoms.calc]) if wrapped else atoms.calc
        solid.dynamics(atoms, flexible_cell=True).run(10)
        cells.append(atoms.cell.array)
    np.testing.assert_allclose(*cells, atol=1e-10)


def test_a_cell_that_runs_away_is_left_where_it_was():
    solid = HarmonicSolid()
    atoms = solid.atoms(withheld=["forces_covariance", "forces_stress_covariance"])
    dynamics = solid.dynamics(atoms, pressure=150.0, barostat_time=1 * units.fs)
    cell = atoms.cell.array.copy()
    with pytest.raises(RunError, match="changing too fast"):
        dynamics.run(1)
    np.testing.assert_array_equal(atoms.cell.array, cell)
    assert not dynamics.get_state()["barostat"]["piston"].any()


def _fixed():
    atoms = bulk("Cu", cubic=True)
    atoms.set_constraint(FixAtoms([0]))
    return atoms


@pytest.mark.parametrize(
    "integrator", [SecondOrderLangevin, lambda *given, **more: PIOUD(*given, beads=2, **more)]
)
@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (molecule("H2"), {"pressure": 1.0}, "periodic in three directions"),
        (_fixed(), {"pressure": 1.0}, "cannot be fixed"),
        (bulk("Cu"), {"pressure": "150 GPa"}, "must be a number"),
        (bulk("Cu"), {"pressure": np.nan}, "must be a number"),
        (bulk("Cu"), {"flexible_cell": True}, "flexible_cell needs a pressure"),
        (bulk("Cu"), {"pressure": 0, "barostat_time": -1}, "barostat_time must be"),
        (bulk("Cu"), {"pressure": 0, "temperature_K": 0}, "temperature_K must be"),
        (bulk("Cu"), {"pressure": 0, "finite_size_pressure": True}, "needs a calculator that reports it"),
    ],
)
def test_refusals(integrator, atoms, options, message):
    atoms.calc = EMT()
    with pytest.raises(InputError, match=message):
        integrator(atoms, units.fs, **{"temperature_K": 300} | options).run(1)


def test_a_calculator_or_a_reference_without_stress_is_refused():
    class Stressless(EMT):
        implemented_properties = ("energy", "forces")

        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results.pop("stress", None)

    for calculator, reference in ((Stressless(), None), (EMT(), Stressless())):
        atoms = bulk("Cu", cubic=True)
        atoms.calc = calculator
        with pytest.raises(InputError, match="needs the stress"):
            SecondOrderLangevin(atoms, units.fs, temperature_K=300, pressure=0, reference=reference).run(1)


def test_a_state_is_not_continued_in_another_ensemble():
    solid = HarmonicSolid()
    state = solid.dynamics(solid.atoms()).get_state()
    for options, name in (
        ({"pressure": None, "barostat_time": None}, "pressure"),
        ({"flexible_cell": True}, "flexible_cell"),
    ):
        with pytest.raises(InputError, match=name):
            solid.dynamics(solid.atoms(), **options).set_state(state)
