"""The integrators as ASE users meet them: observers, constraints, state and bad input."""

import warnings

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength
from ase.io import read

from qmcforce.dynamics import PIOUD, FirstOrderLangevin, SecondOrderLangevin
from qmcforce.errors import InputError, QMCWarning, RunError
from support.models import SpawningModel, Well, batching_model

BEADS = 3
DEFAULTS = {
    SecondOrderLangevin: {"timestep": 0.5 * units.fs},
    FirstOrderLangevin: {"step": 0.01},
    PIOUD: {"timestep": 0.25 * units.fs, "beads": BEADS},
}
each_integrator = pytest.mark.parametrize("kind", DEFAULTS)


def make(kind, atoms, **keywords):
    return kind(atoms, **DEFAULTS[kind] | {"temperature_K": 300, "rng": np.random.default_rng(1)} | keywords)


class CountingEMT(EMT):
    evaluations = 0

    def calculate(self, *arguments, **keywords):
        self.evaluations += 1
        super().calculate(*arguments, **keywords)


@each_integrator
def test_one_evaluation_per_step_and_bead_with_a_noiseless_calculator_and_observers(kind, tmp_path):
    atoms = molecule("N2")
    calculator = atoms.calc = CountingEMT()
    seen = []
    with make(kind, atoms, trajectory=tmp_path / "md.traj", logfile=str(tmp_path / "md.log")) as dynamics:
        dynamics.attach(lambda: seen.append(atoms.get_potential_energy()))
        assert dynamics.run(3)
        for _ in dynamics.irun(2):
            atoms.get_forces()
    assert calculator.evaluations == 6 * (BEADS if kind is PIOUD else 1)
    assert atoms.calc is calculator
    frames = read(tmp_path / "md.traj", ":")
    assert [frame.get_potential_energy() for frame in frames] == seen
    assert len(set(seen)) == 6
    assert len((tmp_path / "md.log").read_text().splitlines()) == 7
    if kind is not PIOUD:
        assert frames[-1].get_forces() == pytest.approx(EMT().get_forces(frames[-1]))


def test_beads_have_their_own_calculators_and_use_the_class_hook():
    Batched, batches = batching_model()
    well = Well()
    atoms = well.atoms(Batched)
    ring = make(PIOUD, atoms)
    ring.run(4)
    assert batches == [BEADS] * 5
    assert [calculator.evaluations for calculator in [atoms.calc, *ring.bead_calculators]] == [0, 5, 5, 5]
    assert ring.bead_positions.mean(axis=0) == pytest.approx(atoms.positions)
    energies = well.mode_energies(ring.bead_positions).sum(axis=1)
    assert [results["energy"] for results in ring.bead_results] == pytest.approx(energies)
    assert ring.results["energy"] == pytest.approx(energies.mean())


@each_integrator
@pytest.mark.parametrize(("fixed", "fixcm"), [([1], False), ([], True), ([1], True)])
def test_constraints_hold(kind, fixed, fixcm):
    atoms = Well().atoms()
    atoms.set_constraint(FixAtoms(fixed))
    atoms.set_momenta(np.ones((4, 3)), apply_constraint=False)
    start, centre = atoms.get_positions(), atoms.get_center_of_mass()
    dynamics = make(kind, atoms, fixcm=fixcm)
    dynamics.run(20)
    positions = dynamics.bead_positions if kind is PIOUD else atoms.positions[None]
    moved = np.abs(positions - start).max(axis=(0, 2)) > 0
    assert list(np.flatnonzero(~moved)) == fixed
    assert np.allclose(atoms.get_center_of_mass(), centre, rtol=0, atol=1e-12) == fixcm
    assert dynamics.degrees_of_freedom == 12 - 3 * len(fixed) - 3 * fixcm


@each_integrator
def test_state_continues_bit_for_bit(kind):
    first, second = (make(kind, Well().atoms(SpawningModel, blocks=32, seed=seed)) for seed in (1, 2))
    first.run(7)
    state = first.get_state()
    first.run(5)
    second.set_state(state)
    second.run(5)
    assert second.nsteps == 12
    assert np.array_equal(first.atoms.positions, second.atoms.positions)


@each_integrator
def test_without_a_generator_the_calculators_seed_decides(kind):
    """Ranks share that seed, so they stay together."""
    ends = []
    for seed in (5, 5, 6):
        atoms = Well(noise=0).atoms()
        atoms.calc.seed = seed
        make(kind, atoms, rng=None).run(2)
        ends.append(atoms.positions.tolist())
    assert ends[0] == ends[1] != ends[2]


@each_integrator
def test_strong_noise_warns_once_and_names_the_setting(kind):
    with pytest.warns(QMCWarning, match="target_force_error") as caught:
        make(kind, Well(noise=20).atoms()).run(5)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        make(kind, Well(noise=0.5).atoms()).run(5)


@each_integrator
def test_forces_that_are_not_finite_stop_the_run_at_the_last_good_geometry(kind):
    atoms = Well().atoms()
    dynamics = make(kind, atoms)
    dynamics.run(2)
    good = atoms.get_positions()
    atoms.calc.exact = lambda _: {"energy": 0.0, "forces": np.full((4, 3), np.nan)}
    with pytest.raises(RunError, match="forces"):
        dynamics.run(1)
    assert np.array_equal(atoms.positions, good)
    assert dynamics.nsteps == 2


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (SecondOrderLangevin, "timestep", 0),
        (SecondOrderLangevin, "timestep", float("nan")),
        (SecondOrderLangevin, "temperature_K", -1),
        (SecondOrderLangevin, "friction", -0.1),
        (SecondOrderLangevin, "rng", 3),
        (FirstOrderLangevin, "step", -0.01),
        (FirstOrderLangevin, "temperature_K", 0),
        (PIOUD, "beads", 0),
        (PIOUD, "beads", 2.5),
        (PIOUD, "timestep", -1),
        (PIOUD, "temperature_K", -300),
    ],
)
def test_bad_arguments_are_named(kind, name, value):
    with pytest.raises(InputError, match=name):
        make(kind, Well().atoms(), **{name: value})


def test_what_cannot_be_honoured_is_refused():
    atoms = Well().atoms()
    with pytest.raises(InputError, match="NoisyRelax"):
        make(SecondOrderLangevin, atoms, temperature_K=0).run(1)
    atoms.set_constraint(FixBondLength(0, 1))
    with pytest.raises(InputError, match="FixBondLength"):
        make(SecondOrderLangevin, atoms)
    atoms.set_constraint(FixAtoms(range(4)))
    with pytest.raises(InputError, match="nothing can move"):
        make(SecondOrderLangevin, atoms)
    with pytest.raises(InputError, match="no calculator"):
        make(SecondOrderLangevin, molecule("H2")).run(1)
