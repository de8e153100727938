"""Short optimisations with each option. Statistical tests allow 4σ."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

from qmcforce.errors import InputError
from qmcforce.estimates.goal import Goal
from qmcforce.realspace.method.refinements import check_refinements, refined
from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.driver import Optimiser
from qmcforce.runtime.progress import Progress
from qmcforce.settings import Settings
from qmcforce.system import System
from support.cases import case
from support.optimising import cost_to_reach, optimise
from tests.probes import Probe

EXACT_H2 = -1.174476


def _h2(samples=100_000, **settings):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 1.4 * Bohr]])
    return optimise(atoms, samples, compute_forces=False, target_energy_error=0.01, seed=1, **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer": "linear"},
        {"jastrow_per_atom": True},
        {"basis": "slater-dz"},
        {"optimizer": "linear", "optimize_basis": True},
    ],
    ids=str,
)
def test_h2_comes_within_two_millihartree_of_exact(settings):
    """The starting wavefunction is 30 mHa above."""
    run = _h2(**settings)
    assert run.report.converged
    assert -4 * run.error < run.energy - EXACT_H2 < 0.002 + 4 * run.error < 0.004
    assert cost_to_reach([run], EXACT_H2 + 0.01) != cost_to_reach([run], EXACT_H2 - 0.1) == "not reached"


@pytest.mark.parametrize("settings", [{"jastrow_per_atom": True}, {"optimize_basis": True}], ids=str)
def test_more_freedom_improves_on_a_minimal_basis(settings):
    plain, freer = _h2(400_000, basis="sto-3g"), _h2(400_000, basis="sto-3g", **settings)
    assert plain.energy - freer.energy > 4 * np.hypot(plain.error, freer.error)


@pytest.mark.parametrize("optimizer", ["sr", "linear"])
def test_one_slater_function_finds_the_best_exponent_for_helium(optimizer):
    """It is 27/16, and the energy is minus its square."""
    settings = {"basis": "slater 1s:1.2", "jastrow": False, "optimize_basis": True, "optimizer": optimizer}
    run = optimise(Atoms("He"), 50_000, target_energy_error=0.02, seed=1, **settings)
    assert run.sampler.parameters.basis.primitives["He"][0, 0] == pytest.approx(27 / 16, abs=0.05)
    assert abs(run.energy + (27 / 16) ** 2) < 4 * run.error + 0.05**2


@pytest.mark.parametrize("bond", [1.4, 2.0])
def test_steps_of_the_basis_do_not_overshoot_where_atoms_overlap(bond):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, bond * Bohr]])
    run = optimise(atoms, 2, optimize_basis=True, seed=1)
    optimiser = Optimiser(run.sampler, Goal.from_settings(Settings.create(), 2), Progress(), orbitals=True)
    assert optimiser.run(run.report, None).tally is not None


def test_too_many_per_atom_coefficients_are_refused():
    settings = Settings.create(jastrow_per_atom=True)
    for name in ("benzene", "h14"):
        check_refinements(Model(System.from_atoms(case(name), settings)), settings)
    with pytest.raises(InputError, match="at most 2400"):
        check_refinements(Model(System.from_atoms(case("h54"), settings)), settings)


def test_what_is_kept_when_the_settings_or_the_geometry_change():
    both = {"jastrow_per_atom": True, "optimize_basis": True}
    probe = Probe.named("water").changed(settings=both).randomised(0)
    old, model = probe.parameters, Model(probe.system())
    moved, own = old.with_basis(None), slice(-old.jastrow.atom_terms.size, None)

    kept, same = refined(moved, model, Settings.create(**both), old)
    assert same and kept.jastrow is old.jastrow and kept.basis.primitives is old.basis.primitives

    after_a_jump, same = refined(moved, model, Settings.create(**both), None)
    assert not same and not after_a_jump.jastrow.coefficients[own].any()
    np.testing.assert_array_equal(after_a_jump.basis.primitives["O"], model.elements["O"].primitives)

    plain, same = refined(moved, model, Settings.create(), old)
    assert not same and not plain.basis.with_slopes and plain.basis.primitives is old.basis.primitives
    np.testing.assert_array_equal(plain.jastrow.coefficients, old.jastrow.coefficients[: own.start])
