"""What must not change under translation, rotation, permutation, or another description of one lattice."""

import dataclasses

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from qmcforce.realspace.parameters import Parameters
from qmcforce.system.twists import twist_at
from tests.probes import Probe

seeded = settings(derandomize=True, max_examples=8, deadline=None)
seeds = st.integers(0, 2**32)


def _observed(probe):
    """Local energies, and (walkers, 2, atoms + 2, 3) derivatives."""
    batch = probe.run().batch
    return batch.energies[0], batch.slopes[0].reshape(2, -1, 3, 8).transpose(3, 0, 1, 2)


def _assert_same(first, second, tolerance=1e-8):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance * np.abs(b).max())


def _molecular(observed):
    return observed[0], observed[1][:, :, :-2]


@seeded
@given(seed=seeds, name=st.sampled_from(["water", "twisted cell"]))
def test_translation(seed, name):
    probe, shift = Probe.named(name, seed), np.random.default_rng(seed).normal(0, 5, 3)
    energies, slopes = _molecular(_observed(probe))
    moved = probe.changed(positions=probe.positions + shift, electrons=probe.electrons + shift)
    _assert_same(_molecular(_observed(moved)), (energies, slopes))
    assert np.abs(slopes.sum(axis=2)).max() < 1e-9 * np.abs(slopes).max()


@seeded
@given(seed=seeds, cartesian=st.booleans())
def test_rotation(seed, cartesian):
    probe, turn = (
        Probe.named("Cartesian g shells" if cartesian else "g shells", seed),
        Rotation.random(rng=seed).as_matrix(),
    )
    turned = probe.changed(positions=probe.positions @ turn, electrons=probe.electrons @ turn)
    # The orbitals turn too: match their values on points that turn with the molecule.
    rng = np.random.default_rng(0)
    points = np.vstack(
        [centre + rng.normal(0, width, (400, 3)) for centre in probe.positions for width in (0.1, 0.6, 2)]
    )
    values = probe.twin().basis(points) @ probe.orbitals
    turned = turned.with_orbitals(np.linalg.lstsq(turned.twin().basis(points @ turn), values)[0])
    energies, slopes = _molecular(_observed(probe))
    _assert_same(_molecular(_observed(turned)), (energies, slopes @ turn), 1e-7)


@seeded
@given(seed=seeds, name=st.sampled_from(["g shells", "cell", "twisted cell"]))
def test_exchanging_electrons_of_one_spin(seed, name):
    probe = Probe.named(name, seed)
    _assert_same(
        _molecular(_observed(probe.changed(electrons=probe.electrons[:, [1, 0, 2, 3]]))),
        _molecular(_observed(probe)),
    )


@seeded
@given(seed=seeds, order=st.permutations(range(4)))
def test_renumbering_atoms(seed, order):
    probe = Probe.named("twisted cell", seed)
    orbitals = probe.orbitals.reshape(4, -1, probe.orbitals.shape[1])[order].reshape(probe.orbitals.shape)
    energies, slopes = _observed(probe)
    renumbered = probe.changed(positions=probe.positions[order]).with_orbitals(orbitals)
    _assert_same(_observed(renumbered), (energies, slopes[:, :, [*order, 4, 5]]))


@seeded
@given(seed=seeds, name=st.sampled_from(["twisted cell", "twisted cell with cores"]))
def test_moving_particles_by_lattice_vectors(seed, name):
    probe, rng = Probe.named(name, seed), np.random.default_rng(seed)
    system, jumps = probe.system(), rng.integers(-3, 4, probe.positions.shape) @ probe.cell
    phases = np.exp(1j * jumps @ twist_at(system, probe.settings["twist"]).kpoint)
    moved = probe.changed(
        positions=probe.positions + jumps,
        electrons=probe.electrons + rng.integers(-3, 4, probe.electrons.shape) @ probe.cell,
    )
    moved = moved.with_orbitals(
        probe.orbitals * np.repeat(phases, np.diff(system.mol.aoslice_by_atom()[:, 2:]).ravel())[:, None]
    )
    _assert_same(_observed(moved), _observed(probe))


@seeded
@given(seed=seeds, shears=st.tuples(*[st.integers(-4, 4)] * 3), order=st.permutations(range(3)))
def test_other_vectors_for_the_same_lattice(seed, shears, order):
    probe = Probe.named("twisted cell", seed)
    change = np.eye(3)
    change[np.tril_indices(3, -1)] = shears
    change = change[order]
    twist = change @ probe.settings["twist"]
    # Whole reciprocal vectors are no twist, and with Bloch sums they change no phase.
    other = probe.changed(cell=change @ probe.cell, settings={"twist": tuple(twist)}).with_orbitals(
        probe.orbitals, twist=tuple(twist)
    )
    fresh = other.randomised(0).parameters.jastrow
    jastrow = dataclasses.replace(fresh, coefficients=probe.parameters.jastrow.coefficients)
    _assert_same(
        _observed(other.changed(parameters=Parameters(jastrow, other.parameters.orbitals))),
        _observed(probe),
        1e-6,
    )


def test_a_molecule_in_a_growing_box_approaches_the_isolated_one():
    """What remains is the energy of the momentary dipole among its images, which falls as 1/volume."""
    alone = Probe.named("bare")
    # A cell's own default basis is another.
    alone = alone.changed(settings=alone.settings | {"basis": alone.system().basis})
    energies, slopes = _molecular(_observed(alone))
    gaps = []
    for edge in (20.0, 40.0, 80.0):
        boxed = _molecular(_observed(alone.changed(cell=edge * np.eye(3))))
        dipoles = alone.system().charges @ alone.positions - alone.electrons.sum(axis=1)
        expected = -2 * np.pi / 3 * (dipoles**2).sum(axis=1) / edge**3
        gaps.append(
            (
                np.abs(boxed[0] - energies - expected).max() / np.abs(expected).max(),
                np.median(np.abs(boxed[1] - slopes)),
            )
        )
    assert gaps[2][0] < 0.02
    assert gaps[2][1] < gaps[1][1] / 2 < gaps[0][1] / 4
