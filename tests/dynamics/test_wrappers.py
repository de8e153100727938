"""A noisy calculator keeps its noise, its copies, its state and its target under ASE's wrappers."""

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.calculators.calculator import Calculator
from ase.calculators.checkpoint import CheckpointCalculator
from ase.calculators.dftd3 import DFTD3
from ase.calculators.emt import EMT
from ase.calculators.fd import FiniteDifferenceCalculator
from ase.calculators.loggingcalc import LoggingCalculator
from ase.calculators.mixing import (
    AverageCalculator,
    LinearCombinationCalculator,
    MixedCalculator,
    SumCalculator,
)
from ase.calculators.plumed import Plumed
from ase.calculators.qmmm import ForceQMMM, SimpleQMMM
from ase.filters import UnitCellFilter

from qmcforce.dynamics import PIOUD, FirstOrderLangevin, NoisyRelax, SecondOrderLangevin
from qmcforce.errors import QMCWarning
from support.models import (
    NoisyModel,
    SpawningModel,
    Well,
    batching_model,
    elastic_cell_atoms,
    mean_and_error,
    record,
)

WELL = Well()
COVARIANCE = WELL.factor @ WELL.factor.T
INTEGRATORS = {
    SecondOrderLangevin: {"timestep": 0.5 * units.fs},
    FirstOrderLangevin: {"step": 0.01},
    PIOUD: {"timestep": 0.25 * units.fs, "beads": 3},
}


def noisy(seed=0, model=NoisyModel, **keywords):
    return model(WELL.exact, WELL.factor, seed=seed, **keywords)


def nothing(atoms):
    return {"energy": 0.0, "forces": np.zeros((len(atoms), 3)), "stress": np.zeros(6)}


def make(calculator, kind=SecondOrderLangevin, atoms=None, temperature_K=300):
    atoms = WELL.atoms() if atoms is None else atoms
    atoms.calc = calculator
    return kind(atoms, temperature_K=temperature_K, **INTEGRATORS[kind], rng=np.random.default_rng(1))


def results_seen(calculator, atoms=None, steps=1):
    dynamics = make(calculator, atoms=atoms, temperature_K=1000)
    dynamics.run(steps)
    return dynamics.results


class Biased(Calculator):
    """As a user would write it."""

    implemented_properties = ("energy", "forces")

    def __init__(self, calc, bias=1.0):
        super().__init__()
        self.calc, self.bias = calc, bias

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        forces = self.calc.get_forces(atoms) + self.bias
        self.results = {"energy": self.calc.get_potential_energy(atoms), "forces": forces}


class Forwarding(Biased):
    def __getattr__(self, name):
        if name == "calc":
            raise AttributeError(name)
        return getattr(self.calc, name)


class PlumedWithoutLibrary(Plumed):
    def __init__(self, calc):
        Calculator.__init__(self)
        self.calc, self.istep, self.use_charge, self.plumed = calc, 0, False, self

    def cmd(self, name, value=None):
        if name == "setForces":
            value += 1.0


def dftd3_without_program(dft):
    wrapper = DFTD3(dft=dft, xc="pbe", command="dftd3")
    wrapper.dftd3 = NoisyModel(nothing)
    wrapper.dftd3.dftd3_properties = {"energy", "forces"}
    return wrapper


def test_a_wrapped_model_has_the_temperature_that_was_set():
    """Within 4σ. With its noise unseen it is over 1000 K."""
    dynamics = make(SumCalculator([noisy(), NoisyModel(nothing)]))
    energies = record(dynamics, 1500, lambda: WELL.mode_energies(dynamics.whole_step_positions).mean())
    temperature, error = mean_and_error(2 * energies / units.kB, blocks=12)
    assert abs(temperature - 300) < 4 * error < 120


@pytest.mark.parametrize("kind", INTEGRATORS)
@pytest.mark.parametrize("wrap", [lambda own: SumCalculator([own, NoisyModel(nothing)]), LoggingCalculator])
def test_a_wrapper_that_adds_nothing_changes_nothing(kind, wrap):
    bare, wrapped = (
        make(each(noisy(model=SpawningModel, blocks=32)), kind) for each in (lambda own: own, wrap)
    )
    bare.run(5)
    wrapped.run(5)
    np.testing.assert_allclose(wrapped.atoms.positions, bare.atoms.positions, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("wrap", "factor"),
    [
        (lambda a, b: SumCalculator([a, b]), 2),
        (lambda a, b: SumCalculator([a, a]), 4),
        (lambda a, b: AverageCalculator([a, b]), 1 / 2),
        (lambda a, b: AverageCalculator([a, noisy(seed=0)]), 1),
        (lambda a, b: MixedCalculator(a, NoisyModel(nothing), 0.3, 0.7), 0.09),
        (lambda a, b: LinearCombinationCalculator([a, b], [1.5, -0.5]), 2.5),
        (lambda a, b: LinearCombinationCalculator([a, a], [1.5, -0.5]), 1),
        (lambda a, b: MixedCalculator(AverageCalculator([a, b]), LoggingCalculator(a), 2, -0.5), 1.25),
        (lambda a, b: dftd3_without_program(a), 1),
        (lambda a, b: dftd3_without_program(AverageCalculator([a, b])), 1 / 2),
        (lambda a, b: PlumedWithoutLibrary(a), 1),
        (lambda a, b: CheckpointCalculator(a), 1),
        (lambda a, b: Biased(AverageCalculator([a, b]), bias=0.0), 1 / 2),
    ],
)
def test_the_covariance_is_weighted(wrap, factor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = results_seen(wrap(noisy(seed=0), noisy(seed=1)))
    np.testing.assert_allclose(results["forces_covariance"], factor * COVARIANCE, atol=1e-12)
    np.testing.assert_allclose(results["forces_error"].ravel() ** 2, factor * np.diag(COVARIANCE))


def test_the_other_errors_and_the_labels_are_carried():
    def labelled(seed, error, labels):
        extras = {"energy_error": error, "samples": 100, "finite_size_energy": 1.0, "variance": 1.0}
        extras["forces_approximation"] = labels
        return NoisyModel(lambda atoms: WELL.exact(atoms) | extras, WELL.factor, seed=seed)

    mixer = MixedCalculator(labelled(0, 0.2, "reynolds"), labelled(1, 0.8, "a, reynolds"), 1.5, -0.5)
    results = results_seen(mixer)
    numbers = [results[name] for name in ("energy_error", "samples", "finite_size_energy", "variance")]
    assert numbers == pytest.approx([0.5, 200, 1.0, 2.5])
    assert results["forces_approximation"] == "reynolds, a"


@pytest.mark.parametrize("scheme", ["subtractive", "recentred", "force mixing"])
def test_the_noise_of_a_quantum_region_lands_where_its_forces_do(scheme):
    """A noise of rank one, so that the covariance must be the square of the change in the forces."""
    atoms, selection = molecule("C2H6", vacuum=4.0), [0, 2, 3]

    def mixed(quantum):
        if scheme == "force mixing":
            return ForceQMMM(atoms, np.isin(range(8), selection), quantum, EMT(), buffer_width=1.6)
        return SimpleQMMM(selection, quantum, EMT(), EMT(), vacuum=3.0 if scheme == "recentred" else None)

    def direction(region):
        return 0.1 * np.cos(np.arange(3 * len(region)))[:, None]

    results = results_seen(mixed(NoisyModel(nothing, direction, seed=3)), atoms, steps=0)
    change = (results["forces"] - mixed(NoisyModel(nothing)).get_forces(atoms)).ravel()
    change /= np.random.default_rng(3).standard_normal()
    assert np.abs(change).max() > 0.05
    np.testing.assert_allclose(results["forces_covariance"], np.outer(change, change), atol=1e-12)


def test_forces_that_a_mixer_cached_are_not_paired_with_another_noise():
    atoms, inner = WELL.atoms(), noisy(target_force_error=1.0)
    mixer = SumCalculator([inner])
    mixer.get_forces(atoms)
    inner.set(target_force_error=0.01)
    results = results_seen(mixer, atoms, steps=0)
    assert np.sqrt(np.mean(results["forces_error"] ** 2)) == pytest.approx(0.01)
    assert np.abs(results["forces"]).max() < 0.1


class Doubling(SumCalculator):
    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["forces"] = 2 * self.results["forces"]


@pytest.mark.parametrize("wrap", [Biased, Forwarding, lambda own: Doubling([own])])
def test_an_unknown_wrapper_is_taken_to_add_exact_forces_and_warns_once(wrap):
    with pytest.warns(QMCWarning, match="assumed only to add exact forces") as caught:
        results = results_seen(wrap(noisy()), steps=3)
    assert len(caught) == 1
    np.testing.assert_allclose(results["forces_covariance"], COVARIANCE)


def test_a_wrapper_that_reports_its_noise_is_believed():
    class Reporting(Biased):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results["forces_covariance"] = 0.5 * COVARIANCE

    results = results_seen(SumCalculator([Reporting(noisy())]))
    np.testing.assert_allclose(results["forces_covariance"], 0.5 * COVARIANCE)


def test_wrappers_around_exact_forces_are_silent():
    assert "forces_error" not in results_seen(SumCalculator([Biased(EMT()), EMT()]))


def test_noise_that_cannot_be_found_is_warned_of(tmp_path):
    def with_stress(atoms):
        return WELL.exact(atoms) | {"stress": np.zeros(6)}

    with pytest.warns(QMCWarning, match="inside the FiniteDifferenceCalculator cannot be found"):
        results_seen(FiniteDifferenceCalculator(NoisyModel(with_stress, WELL.factor), 0.01, None), steps=0)
    store = str(tmp_path / "checkpoints.db")
    results_seen(CheckpointCalculator(noisy(target_force_error=1.0), store), steps=0)
    with pytest.warns(QMCWarning, match="inside the CheckpointCalculator cannot be found"):
        results_seen(CheckpointCalculator(noisy(target_force_error=1.0), store), steps=0)


def test_each_bead_gets_its_own_copy_of_what_can_spawn_and_they_run_side_by_side():
    Batched, batches = batching_model()
    inner, wall = noisy(model=Batched), EMT()
    ring = make(LinearCombinationCalculator([inner, inner, wall], [0.5, 0.5, 0.1]), PIOUD)
    ring.run(2)
    assert batches == [3] * 3
    assert inner.evaluations == 0
    for bead in ring.bead_calculators:
        first, second, shared = bead.mixer.calcs
        assert (first is second, shared is wall, first.evaluations) == (True, True, 3)
    np.testing.assert_allclose(ring.results["forces_covariance"], COVARIANCE / 3)
    assert ring.atoms.calc.mixer.calcs[0] is inner


@pytest.mark.parametrize("wrap", [PlumedWithoutLibrary, Forwarding])
def test_beads_share_a_wrapper_that_cannot_be_copied_and_say_so(wrap):
    wrapper = wrap(noisy(model=SpawningModel))
    with pytest.warns(QMCWarning, match=f"the {wrap.__name__} cannot be copied for each bead"):
        ring = make(wrapper, PIOUD)
    assert ring.bead_calculators == [wrapper] * 3


def test_the_centroid_answers_get_properties():
    ring = make(noisy(), PIOUD)
    for _ in ring.irun(0):
        assert ring.atoms.get_properties(["energy"])["energy"] == ring.results["energy"]


@pytest.mark.parametrize("kind", INTEGRATORS)
def test_the_state_continues_bit_for_bit(kind):
    first, second = (
        make(AverageCalculator([noisy(seed + each, SpawningModel) for each in (0, 1)]), kind)
        for seed in (1, 5)
    )
    first.run(2)
    second.set_state(first.get_state())
    first.run(2)
    second.run(2)
    assert np.array_equal(first.atoms.positions, second.atoms.positions)


def test_a_ring_resumes_from_a_state_that_kept_nothing_of_a_wrapper():
    ring = make(SumCalculator([noisy(model=SpawningModel)]), PIOUD)
    ring.run(1)
    ring.set_state(ring.get_state() | {"calculators": [None]})
    ring.run(1)
    assert ring.nsteps == 2


def test_without_a_generator_the_seed_inside_decides():
    ends = []
    for seed in (5, 5, 6):
        atoms = Well(noise=0).atoms()
        atoms.calc.seed = seed
        atoms.calc = SumCalculator([EMT(), atoms.calc])
        SecondOrderLangevin(atoms, units.fs, temperature_K=300).run(2)
        ends.append(atoms.positions.tolist())
    assert ends[0] == ends[1] != ends[2]


def test_a_relaxation_steers_the_targets_and_knows_its_errors():
    """The minimum is found within 4σ."""
    atoms, inner = WELL.atoms(), [noisy(0, target_force_error=0.1), noisy(1, target_force_error=0.4)]
    atoms.calc = MixedCalculator(*inner, 1.5, -0.5)
    atoms.positions += 0.05
    relaxation = NoisyRelax(atoms)
    assert relaxation.run(fmax=0.2)
    assert relaxation.positions_error.min() > 1e-4
    assert np.abs((atoms.positions - WELL.centre) / relaxation.positions_error).max() < 4
    bare = WELL.atoms(target_force_error=0.1)
    NoisyRelax(bare).run(fmax=0.2, steps=0)
    first = [own.targets[0] for own in inner]
    assert np.hypot(1.5 * first[0], 0.5 * first[1]) == pytest.approx(bare.calc.targets[0])
    assert first[1] == pytest.approx(4 * first[0])
    assert [own.parameters["target_force_error"] for own in inner] == [0.1, 0.4]


@pytest.mark.parametrize("wrap", [lambda own: SumCalculator([own]), LoggingCalculator])
def test_a_wrapped_cell_relaxes_with_the_errors_of_a_bare_one(wrap):
    errors = []
    for each in (lambda own: own, wrap):
        atoms = elastic_cell_atoms(target_force_error=0.1)
        atoms.calc = each(atoms.calc)
        relaxation = NoisyRelax(UnitCellFilter(atoms))
        relaxation.run(fmax=0.2, steps=4)
        errors.append(relaxation.cell_error)
    assert errors[0].min() > 0
    np.testing.assert_allclose(errors[1], errors[0], rtol=1e-5)
