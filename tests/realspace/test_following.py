"""A wavefunction that follows the nuclei in a cell: what is optimised, and the ledger of its work."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from ase.build import bulk, molecule

from qmcforce.calculators import QMC
from qmcforce.meanfield import MeanField
from qmcforce.realspace.method.usual import usual_optimisation
from qmcforce.realspace.optimize.regime import regime_of
from qmcforce.realspace.parameters import Orbitals, Parameters, form_from_tree
from qmcforce.settings import Settings
from qmcforce.system import System
from support.cases import TRICLINIC, hydrogen
from support.ranks import alone_and_on_two_ranks

TWIST = (0.25, 0.1, -0.3)


@pytest.mark.parametrize(
    ("atoms", "settings", "expected"),
    [
        (hydrogen(4, 1.6, seed=1), {}, "jastrow"),
        (hydrogen(4, 1.6, seed=1), {"twists": (2, 1, 1), "compute_forces": False}, "jastrow"),
        (hydrogen(4, 1.6, seed=1), {"mean_field": "pbe"}, "jastrow"),
        (hydrogen(4, 1.6, seed=1), {"ecp": "ccecp"}, "jastrow"),
        (hydrogen(3, 1.6, seed=1), {}, "all"),
        (molecule("H2"), {}, "all"),
        *(
            (hydrogen(4, 1.6, seed=1), own, "all")
            for own in (
                {"method": "lrdmc"},
                {"ansatz": "agp"},
                {"mean_field": "hf"},
                {"jastrow": False},
                {"orbital_response": False},
                {"optimize_basis": True},
            )
        ),
    ],
)
def test_orbitals_stay_frozen_only_where_their_response_is_exact(atoms, settings, expected):
    settings = Settings.create(**settings)
    system = System.from_atoms(atoms, settings)
    assert usual_optimisation(system, settings, _with_gap(system, 0.2), carried=False) == expected


def _with_gap(system, gap):
    levels = gap * (np.arange(system.mol.nao) >= system.n_up)
    return Parameters(None, (Orbitals((0, 0, 0), 1.0, MeanField(None, levels, None, 0.0, 0)),))


@pytest.mark.parametrize(
    ("count", "carried", "expected"),
    [(4, False, "all"), (16, False, "all"), (54, False, "jastrow"), (4, True, "jastrow")],
)
def test_a_small_cell_that_starts_with_a_degenerate_shell_optimises_its_orbitals(count, carried, expected):
    settings = Settings.create()
    system = System.from_atoms(hydrogen(count, 1.5, seed=1), settings)
    assert usual_optimisation(system, settings, _with_gap(system, 0.002), carried) == expected


@pytest.mark.filterwarnings("ignore:A degenerate shell")
@pytest.mark.parametrize("optimize", ["jastrow", None])
def test_a_path_through_a_crossing_and_back_does_only_the_work_of_the_ledger(optimize):
    """Three levels meet at the lattice. Frozen orbitals jump there, and optimised ones go through."""
    atoms, rng = bulk("H", "fcc", a=2.0, cubic=True), np.random.default_rng(0)
    direction, centre = rng.normal(size=(4, 3)) / 3, atoms.positions + rng.normal(0, 0.002, (4, 3))
    atoms.calc = QMC(optimize=optimize, target_force_error=0.5, seed=1, threads=1)
    path, frames = np.append(np.linspace(-0.15, 0.15, 7), np.linspace(0.1, -0.15, 6)), []
    for length in path:
        atoms.positions = centre + length * direction
        atoms.get_forces()
        frames.append(atoms.calc.results | atoms.calc.diagnostics)
    assert {own["optimize"] for own in frames} == {optimize or "all"}
    assert all(own["carried"] and own["optimisation_iterations"] <= 8 for own in frames[1:])
    assert {own["forces_approximation"] for own in frames} == {"small-gap" if optimize else ""}
    work = np.trapezoid([np.sum(own["forces"] * direction) for own in frames], path)
    error = 0.05 * np.sqrt(
        sum(direction.ravel() @ own["forces_covariance"] @ direction.ravel() for own in frames)
    )
    assert abs(work - sum(own["parameter_work"] for own in frames)) < 4 * error < 0.8


@pytest.mark.parametrize("orbital_response", [True, False])
def test_a_molecule_has_a_ledger_only_if_its_force_keeps_the_torque(orbital_response):
    atoms = molecule("H2")
    atoms.calc = QMC(orbital_response=orbital_response, target_force_error=0.5, seed=1, threads=1)
    for _ in range(3):
        atoms.rotate(2, "x")
        atoms.get_forces()
    assert (atoms.calc.results["parameter_work"] == 0) == orbital_response


def test_orbitals_that_were_optimised_go_on_being_optimised():
    atoms = hydrogen(2, 1.8, seed=1)
    atoms.calc = QMC(samples=256, seed=1, threads=1)
    chosen = []
    for optimize in (None, "all", None):
        atoms.calc.set(optimize=optimize)
        atoms.get_forces()
        chosen.append(atoms.calc.diagnostics["optimize"])
        assert atoms.calc.results["forces_approximation"] == ""
    assert chosen == ["jastrow", "all", "all"]


@pytest.mark.parametrize(
    "settings",
    [{}, {"optimize": "all"}, {"optimize": "all", "orbital_response": False}, {"ansatz": "agp"}],
    ids=["frozen", "along the predictor", "at fixed orbitals", "geminal"],
)
def test_the_ledger_closes_the_balance_of_energy(settings, monkeypatch):
    """ΔE + F̄·ΔR is the work of the parameters. They are spoilt and then mended slowly, to make it large."""
    atoms = hydrogen(4, 1.7, seed=1, shape=TRICLINIC)
    atoms.calc = calculator = QMC(twist=TWIST, samples=3000, seed=1, threads=1, **settings)
    atoms.get_forces()
    assert calculator.results["parameter_work"] == 0
    calculator.set_state(_spoilt(calculator.get_state()))
    monkeypatch.setattr(
        "qmcforce.realspace.optimize.driver.regime_of",
        lambda *given: regime_of(*given)._replace(tolerated_signal=np.inf),
    )
    monkeypatch.setattr("qmcforce.realspace.optimize.driver._LARGEST_GAIN", 0.3)
    move, frames = np.random.default_rng(0).normal(0, 0.003, (4, 3)), []
    for _ in range(6):
        atoms.positions += move
        atoms.get_forces()
        frames.append(calculator.results)
        calculator.set_state(calculator.get_state())
    work = sum(np.sum((a["forces"] + b["forces"]) / 2 * move) for a, b in itertools.pairwise(frames))
    expected = frames[-1]["energy"] - frames[0]["energy"] + work
    error = np.hypot(frames[0]["energy_error"], frames[-1]["energy_error"])
    assert expected < -10 * error
    assert sum(frame["parameter_work"] for frame in frames[1:]) == pytest.approx(expected, abs=4 * error)


def _spoilt(state):
    """In the orbitals, if they are optimised, and otherwise in the Jastrow factor."""
    parameters, rng = state["wavefunction"]["parameters"], np.random.default_rng(1)
    (orbitals,) = parameters["orbitals"]
    if (form := form_from_tree(orbitals)) is None:
        parameters["jastrow"]["coefficients"][-3::-3][:3] += 0.12
    else:
        size = len(orbitals["mean_field"]["levels"])
        generator = np.pad(rng.normal(0, 0.07, (6, 6)), (0, size - 6))
        orbitals.update(form.rotated(scipy.linalg.expm(generator - generator.T)).to_tree())
    return state


ON_RANKS = """
import json
from qmcforce.calculators import QMC
from qmcforce.runtime.parallel import world
from support.cases import TRICLINIC, hydrogen

atoms = hydrogen(2, 1.8, seed=1, shape=TRICLINIC)
atoms.calc = QMC(twists=(5, 1, 1), samples=1000, seed=1, threads=1)
for _ in range(2):
    atoms.positions[0, 0] += 0.01
    atoms.get_forces()
followed = [atoms.calc.results["parameter_work"], atoms.calc.diagnostics["response_right_hand_sides"]]
atoms.calc = QMC(twists=(5, 1, 1), optimize="none", samples=80_000, seed=1, threads=1)
atoms.get_forces()
found = {name: atoms.calc.results[name].tolist() for name in ("forces", "stress", "forces_stress_covariance")}
everyone = world().gather([found, followed])
if world().is_root:
    print(json.dumps(everyone))
"""


def test_ranks_share_the_response_of_the_twists_and_agree_with_one_rank():
    (alone,), (first, second) = alone_and_on_two_ranks(ON_RANKS)
    assert first == second
    values = [np.append(own[0]["forces"], own[0]["stress"]) for own in (alone, first)]
    variances = [np.diag(own[0]["forces_stress_covariance"]) for own in (alone, first)]
    assert np.abs((values[0] - values[1]) / np.sqrt(variances[0] + variances[1])).max() < 4
    # Some 240 blocks give this to 6%. Losing one rank's twists would take 44% or more.
    assert np.mean(variances[1] / variances[0]) == pytest.approx(1, abs=0.24)
