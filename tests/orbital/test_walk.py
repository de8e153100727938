"""The walk against its twin, and its adjoint against differences at fixed random numbers and a fixed comb."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from qmcforce.kernels.lanes import DOUBLE, SINGLE
from qmcforce.orbital.afqmc import window
from qmcforce.orbital.afqmc.constraints import Constraint, KeptPhase, Phaseless, comb
from qmcforce.orbital.afqmc.herd import Herd
from qmcforce.orbital.afqmc.propagator import FieldPropagator
from qmcforce.orbital.afqmc.stepper import Stepper
from qmcforce.orbital.afqmc.trials.casscf import CasConditions, CasShape, CasState, solve_casscf
from qmcforce.orbital.afqmc.trials.determinant import (
    DeterminantTrial,
    UnrestrictedTrial,
    unrestricted_orbitals,
)
from qmcforce.orbital.afqmc.trials.expansion import ExpansionTrial
from qmcforce.orbital.afqmc.window import Objective, WindowWalk
from qmcforce.orbital.hamiltonian.operator import symmetric_part
from qmcforce.orbital.slopes.stationarity import stiff_inverse
from support.orbital_cases import active_space_of
from tests.orbital.twin import TwinWalk

STEP, STEPS, SEGMENTS, ISLAND = 0.05, 3, 6, 8
PLACES = [(0, 0, 0), (0.2, 0.1, 1.0), (1.1, -0.2, 1.5), (1.3, 1.0, 2.2), (0.3, 1.7, 2.9), (-0.4, 1.2, 4.0)]
# The kind of trial, the atoms of hydrogen, the spin and the active space.
CASES = {
    "rhf": ("restricted", 6, 0, None),
    "rohf": ("restricted", 5, 1, None),
    "no down electrons": ("restricted", 2, 2, None),
    "uhf": ("unrestricted", 5, 1, None),
    "casscf": ("casscf", 6, 0, (4, 4)),
    "open casscf": ("casscf", 5, 1, (3, 3)),
}


@functools.cache
def trial_maker(name):
    """The Hamiltonian, and a function that gives the trial for one near it, in the nearest orbitals."""
    kind, count, spin, active_space = CASES[name]
    basis = "6-31g" if count == 2 else "sto-3g"
    hamiltonian = active_space_of(Atoms(f"H{count}", PLACES[:count]), basis=basis, spin=spin).hamiltonian
    if kind == "restricted":
        # Orbitals that solve no mean field, so that no term vanishes.
        turn = 0.05 * np.random.default_rng(0).normal(size=hamiltonian.one_body.shape)
        return hamiltonian.rotated(expm(turn - turn.T)), DeterminantTrial
    if kind == "unrestricted":
        start = unrestricted_orbitals(hamiltonian)
        return hamiltonian, lambda own: UnrestrictedTrial(own, unrestricted_orbitals(own, start))
    shape = CasShape.of(active_space, hamiltonian.electrons)

    def polished(own, state):
        for _ in range(2):
            conditions = CasConditions(own.rotated(state.orbitals), shape, state.coefficients)
            gradient = conditions.gradient(np.zeros(conditions.size))
            turn, coefficients = conditions.moved(-stiff_inverse(conditions.hessian(), 1e-5) @ gradient)
            state = CasState(state.orbitals @ turn, coefficients)
        return state

    start = polished(hamiltonian, solve_casscf(hamiltonian, shape, None))
    return hamiltonian, lambda own: ExpansionTrial(own, shape, polished(own, start))


def scattered_walkers(trial, count):
    walkers, rng = trial.fresh_walkers(count), np.random.default_rng(3)
    for first, n in zip(trial.edges, trial.counts, strict=False):
        block = walkers[:, first : first + n, n:]
        block += 0.25 * (rng.normal(size=block.shape) + 1j * rng.normal(size=block.shape))
    return walkers


def passage_of(trial):
    """The caps are low, so that some walkers meet them."""
    propagator = FieldPropagator(trial, STEP, 0.1, DOUBLE)
    constraint = Phaseless(STEP, propagator.offset, 1.45)
    constraint.energy_cap = 1.5
    stepper, herd = (
        Stepper(propagator, 2 * ISLAND, STEPS, True),
        Herd(scattered_walkers(trial, 2 * ISLAND), np.zeros(2 * ISLAND)),
    )
    return WindowWalk(stepper, constraint, herd, ISLAND, np.random.default_rng(5)).walk(
        SEGMENTS, True, lambda: None
    )


@pytest.mark.parametrize("name", CASES)
def test_steps_and_local_energies_are_the_twins(name):
    hamiltonian, make = trial_maker(name)
    twin = TwinWalk(trial := make(hamiltonian), STEP)
    propagator, walkers = FieldPropagator(trial, STEP, 0.1, DOUBLE), scattered_walkers(trial, 8)
    stepper = Stepper(propagator, 8, STEPS)
    stepper.draw(np.random.default_rng(1))
    ends, moves = stepper.advance(walkers)
    assert trial.energy == pytest.approx(twin.energy, abs=1e-10)
    for lane, energy in enumerate(trial.excess_energies(ends)):
        columns = twin.columns(walkers[lane])
        for step in range(STEPS):
            columns, ratio, importance = twin.advance(columns, stepper.noise[0, step, :, lane], 0.1)
            assert np.exp(moves.log_ratios[lane, step] - STEP * propagator.offset) == pytest.approx(
                ratio, 1e-10
            )
            assert np.exp(moves.log_importances[lane, step]) == pytest.approx(importance, 1e-10)
        assert trial.energy + energy == pytest.approx(twin.local_energy(columns), abs=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_the_adjoint_equals_differences(name, monkeypatch):
    hamiltonian, make = trial_maker(name)
    trial, rng, mean = make(hamiltonian), np.random.default_rng(2), -0.04
    trial.prepare_response()
    passage, counted = passage_of(trial), np.arange(SEGMENTS)[:, None] >= np.ones(2 * ISLAND)
    assert name == "no down electrons" or passage.incidents[:3].all()
    parents = [own.parents for own in passage.checkpoints]
    assert name == "no down electrons" or (np.array(parents) != np.arange(2 * ISLAND)).any()
    late, early = passage.sensitivities(Objective(counted, mean, 0.9), 1, lambda: None)
    changes = (
        0.3,
        *(symmetric_part(rng.normal(size=own.shape)) for own in (hamiltonian.one_body, hamiltonian.vectors)),
    )

    def objective(length):
        constant, one_body, vectors = (length * own for own in changes)
        moved = make(
            replace(
                hamiltonian,
                constant=hamiltonian.constant + constant,
                one_body=hamiltonian.one_body + one_body,
                vectors=hamiltonian.vectors + vectors,
            )
        )
        combs = iter(parents)
        monkeypatch.setattr(window, "comb", lambda weights, rng: (comb(weights, rng), next(combs))[1])
        there, inherited, total = passage_of(moved), np.ones(2 * ISLAND), 0.0
        for segment, own in enumerate(parents):
            # A child has the weight that it had before, times the relative change of its parent's.
            ours, theirs = (
                walk.weights[segment - 1].reshape(2, -1).mean(axis=1).repeat(ISLAND)
                for walk in (passage, there)
            )
            scales = inherited * ours / theirs if segment else inherited
            weights, before = scales * there.weights[segment], passage.weights[segment]
            excess = there.energies[segment] + moved.energy - trial.energy - mean
            total += counted[segment] * (weights * excess - 0.9 * scales * there.controls[segment])
            inherited = np.divide(weights, before, out=np.zeros_like(before), where=before > 0)
            inherited = inherited[own]
        return total.reshape(2, -1).sum(axis=1)

    differences = (objective(2e-6) - objective(-2e-6)) / 4e-6
    for first, second, difference in zip(late, early, differences, strict=True):
        first.add(second)
        slope = sum(map(np.vdot, (first.constant, first.one_body, first.vectors), changes))
        assert slope == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("kind", [Phaseless, KeptPhase, Constraint])
def test_each_constraint_gives_the_papers_weights(kind):
    hamiltonian, make = trial_maker("rhf")
    twin = TwinWalk(trial := make(hamiltonian), STEP)
    propagator, walkers = FieldPropagator(trial, STEP, kind.bias_cap, DOUBLE), scattered_walkers(trial, 8)
    stepper, phases = Stepper(propagator, 8, STEPS), np.linspace(-1.55, 1.55, 8)
    stepper.draw(np.random.default_rng(1))
    factors = (
        kind(STEP, propagator.offset, 0.0).reweighting(stepper.advance(walkers)[1], phases).factors[:, -1]
    )
    for lane, phase in enumerate(phases):
        columns, plain, phaseless, kept = (
            twin.columns(walkers[lane]),
            1,
            1,
            np.exp(1j * phase) / np.cos(phase),
        )
        for noise in stepper.noise[0, :, :, lane]:
            columns, ratio, importance = twin.advance(columns, noise, kind.bias_cap)
            plain, phaseless = plain * ratio, phaseless * max(0, ratio.real) * abs(importance)
            kept *= ratio * importance.real * ((kept * ratio).real > 0)
        expected = {Phaseless: phaseless, KeptPhase: kept.real, Constraint: plain}[kind]
        assert factors[lane] == pytest.approx(expected, abs=1e-9)
    assert (factors == 0).any() == (kind is KeptPhase)


def test_single_precision_follows_double():
    hamiltonian, make = trial_maker("rohf")
    trial, found = make(hamiltonian), []
    noise = np.random.default_rng(1).normal(size=(16, 20, len(hamiltonian.vectors)))
    for precision in (SINGLE, DOUBLE):
        stepper = Stepper(FieldPropagator(trial, 0.01, 1.0, precision), 16, 20)
        stepper.noise[...] = np.moveaxis(noise.reshape(-1, precision.width, *noise.shape[1:]), 1, -1)
        ends, moves = stepper.advance(scattered_walkers(trial, 16))
        found.append([trial.excess_energies(ends), moves.log_ratios.sum(axis=1)])
    assert 0 < np.abs(np.subtract(*found)).max() < 3e-5


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.one_of(st.just(0.0), st.floats(1e-6, 1e3)), min_size=12, max_size=12), st.integers(0, 99))
def test_a_comb_gives_each_walker_its_share_of_its_own_island(values, seed):
    weights = np.reshape(values, (3, 4))
    children = np.bincount(comb(weights, np.random.default_rng(seed)), minlength=12).reshape(3, 4)
    assert (children.sum(axis=1) == 4).all()
    for own, count in zip(weights, children, strict=True):
        if own.any():
            assert (np.abs(count - 4 * own / own.sum()) < 1 + 1e-9).all()
            assert not count[own == 0].any()
