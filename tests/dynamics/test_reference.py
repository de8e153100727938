"""A cheap reference drives the steps and the beads, and the dear calculator corrects it now and then."""

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.io import read
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.dynamics import PIOUD, SecondOrderLangevin
from qmcforce.dynamics._ring import HBAR, embedding
from qmcforce.errors import InputError, QMCWarning, RunError
from support.models import NoisyModel, SpawningModel, Well
from tests.dynamics.impulses import stationary_mean

T, FRICTION = 300.0, 0.4 / units.fs
KT = units.kB * T


def softened(well, share=0.8):
    """A reference that is wrong on purpose: alone, it would sample a potential energy 25% too high."""
    return NoisyModel(lambda atoms: {name: share * value for name, value in well.exact(atoms).items()})


@pytest.mark.parametrize("noise", [0.0, 0.9])
def test_a_wrong_reference_leaves_the_distribution_as_it_is(noise):
    """The noise of the impulses supplies up to a third of the friction."""
    well = Well(1, noise=noise)
    atoms, keywords = well.atoms(), {"temperature_K": T, "friction": FRICTION, "qmc_every": 3}
    energies = stationary_mean(
        atoms,
        lambda rng: SecondOrderLangevin(atoms, 0.2 * units.fs, reference=softened(well), rng=rng, **keywords),
        lambda dynamics: well.mode_energies(dynamics.whole_step_positions),
        decay_steps=150,
        period=3,
    )
    assert energies == pytest.approx(KT / 2, rel=0.01)


@pytest.mark.parametrize(("contracted", "every"), [(4, 2), (1, 1), (3, 2)])
def test_the_rings_lowest_modes_feel_the_dear_forces_and_the_rest_the_reference(contracted, every):
    well, beads = Well(1, noise=2.0), 4
    atoms, keywords = well.atoms(), {"temperature_K": 900, "friction": FRICTION, "beads": beads}
    split = {"reference": softened(well), "qmc_every": every, "contracted_beads": contracted}
    energies = stationary_mean(
        atoms,
        lambda rng: PIOUD(atoms, 0.2 * units.fs, rng=rng, **keywords, **split),
        lambda ring: well.mode_energies(ring.bead_positions).mean(axis=0),
        decay_steps=120,
        period=every,
    )
    kT, modes = units.kB * 900, np.array([0, 1, -1, 2])
    springs = (2 * beads * kT / HBAR * np.sin(np.pi * modes / beads)) ** 2
    felt = np.where(np.arange(beads) < contracted, 1, 0.8)[:, None] * well.frequencies**2
    assert energies == pytest.approx(
        kT / 2 * np.sum(well.frequencies**2 / (springs[:, None] + felt), axis=0), rel=0.01
    )


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 33).flatmap(lambda beads: st.tuples(st.just(beads), st.integers(1, beads))))
def test_a_short_ring_keeps_the_centroid_and_loses_no_length(counts):
    matrix = embedding(*counts)
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(counts[1]), atol=1e-12)
    np.testing.assert_allclose(matrix.sum(axis=0), np.sqrt(counts[0] / counts[1]), atol=1e-12)


@pytest.mark.parametrize("ring", [{}, {"beads": 4, "contracted_beads": 1}])
def test_observers_cost_no_evaluation_and_see_the_dear_results_where_there_are_any(ring, tmp_path):
    well = Well(2, noise=0.0)
    atoms, path = well.atoms(), tmp_path / "run.traj"
    atoms.positions += 0.02
    calculator, make = atoms.calc, PIOUD if ring else SecondOrderLangevin
    keywords = {
        "temperature_K": T,
        "reference": softened(well),
        "qmc_every": 4,
        "logfile": str(tmp_path / "log"),
    }
    with make(atoms, 0.2 * units.fs, trajectory=str(path), **keywords, **ring) as dynamics:
        seen = [dynamics.results for _ in dynamics.irun(9)]
    assert (calculator.evaluations, atoms.calc) == (3, calculator)
    assert ["between-qmc-steps" not in own["forces_approximation"] for own in seen] == [
        step % 4 == 0 for step in range(10)
    ]
    assert ("contracted-ring" in seen[0]["energy_approximation"]) == bool(ring)
    frame = read(path, 8)
    np.testing.assert_allclose(frame.get_forces(), exact := well.exact(frame)["forces"], atol=1e-10)
    assert seen[8]["difference_force"] == pytest.approx(0.2 * np.sqrt(np.mean(exact**2)))


def test_ases_calculators_serve_and_give_their_stress():
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05, seed=1)
    atoms.calc = NoisyModel(
        lambda own: {name: EMT().get_property(name, own) for name in ("energy", "forces", "stress")}
    )
    reference = LennardJones(sigma=2.3, epsilon=0.17, rc=5.0, smooth=True)
    dynamics = SecondOrderLangevin(atoms, 2 * units.fs, temperature_K=T, reference=reference, qmc_every=3)
    stresses = [dynamics.results["stress"] for _ in dynamics.irun(3)]
    assert np.abs(stresses[1] - stresses[0]).max() > 1e-6
    np.testing.assert_allclose(stresses[3], EMT().get_stress(atoms), atol=1e-12)


@pytest.mark.parametrize("ring", [{}, {"beads": 4, "contracted_beads": 2}])
def test_a_state_between_two_impulses_continues_exactly(ring):
    well, runs = Well(2), []
    for _ in range(2):
        keywords = {"temperature_K": T, "reference": softened(well), "qmc_every": 3} | ring
        runs.append(
            (PIOUD if ring else SecondOrderLangevin)(
                well.atoms(SpawningModel, blocks=16), 0.2 * units.fs, **keywords
            )
        )
    runs[0].run(4)
    runs[1].set_state(runs[0].get_state())
    for own in runs:
        own.run(7)
    np.testing.assert_array_equal(runs[0].atoms.positions, runs[1].atoms.positions)
    with pytest.raises(InputError, match="with a reference"):
        SecondOrderLangevin(well.atoms(), 0.2 * units.fs, temperature_K=T).set_state(runs[0].get_state())


def test_a_failed_impulse_is_tried_again():
    well, failures = Well(2, noise=0.0), [False, True, False]

    def unreliable(atoms):
        return well.exact(atoms) | ({"energy": np.nan} if failures.pop(0) else {})

    atoms = well.atoms()
    atoms.calc = NoisyModel(unreliable)
    dynamics = SecondOrderLangevin(
        atoms, 0.2 * units.fs, temperature_K=T, reference=softened(well), qmc_every=2
    )
    with pytest.raises(RunError, match="not finite"):
        dynamics.run(2)
    dynamics.run(1)
    assert (dynamics.nsteps, failures, dynamics.results["forces_approximation"]) == (2, [], "")


def test_impulses_near_half_a_period_are_warned_of():
    well = Well(2, noise=0.0)
    dynamics = SecondOrderLangevin(
        well.atoms(), 0.5 * units.fs, temperature_K=T, reference=softened(well, 0.95), qmc_every=8
    )
    with pytest.warns(QMCWarning, match=r"every 4 fs, which can resonate .* lower qmc_every to [56] or less"):
        dynamics.run(30)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"qmc_every": 2}, "qmc_every needs a reference"),
        ({"contracted_beads": 1}, "contracted_beads needs a reference"),
        ({"reference": EMT(), "contracted_beads": 5}, "more than the ring's 4"),
        ({"reference": EMT(), "qmc_every": 0}, "qmc_every must be a whole number"),
        ({"reference": "pbe"}, "must be 'lda' or an ASE calculator"),
        ({"reference": EMT}, "must be 'lda' or an ASE calculator"),
        ({"reference": "lda"}, "the LDA of a QMC calculator"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(keywords, message):
    atoms = Well(2).atoms()
    with pytest.raises(InputError, match=message):
        PIOUD(atoms, 0.2 * units.fs, temperature_K=T, beads=4, **keywords)
    assert atoms.calc.evaluations == 0


def test_a_noisy_reference_is_refused_before_the_dear_calculator_is_asked():
    well = Well(2)
    atoms = well.atoms()
    with pytest.raises(InputError, match="reference's forces are noisy"):
        SecondOrderLangevin(atoms, 0.2 * units.fs, temperature_K=T, reference=well.atoms().calc).run(1)
    assert atoms.calc.evaluations == 0
