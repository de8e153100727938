import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf.pbc import gto

from qmcforce.kernels.lanes import plain, zeros
from qmcforce.realspace.hamiltonian.coulomb import coulomb_energy
from qmcforce.realspace.hamiltonian.ewald import make_coulomb, make_coulomb_scratch
from qmcforce.structure.images import open_directions
from qmcforce.wavefunctions.adjoint import make_adjoint
from qmcforce.wavefunctions.lattice import make_lattice
from tests.twin import slab_sum, wire_sum

FCC, BCC = (1 - np.eye(3)) / 2, 0.5 - np.eye(3)


@numba.njit
def _evaluate(coulomb, particles, scratch, adjoint, out):
    out[0] = coulomb_energy(coulomb, particles, scratch, len(out) > 1, adjoint)


def _energy(cell, electrons, ions, margin=0.0):
    electrons, ions = np.reshape(electrons, (-1, 3)), np.reshape(ions, (-1, 3))
    # A set of ions cannot be empty, so a lattice of electrons alone gets one with no charge.
    positions, charges = (ions, np.ones(len(ions))) if len(ions) else (np.full((1, 3), 0.123), np.zeros(1))
    coulomb = make_coulomb(make_lattice(cell), positions, charges, len(electrons), margin=margin)
    particles, out = zeros("vector", len(electrons) + len(positions)), zeros("real", 1)
    plain(particles)[:] = np.vstack([electrons, positions])[..., None]
    _evaluate(
        coulomb,
        particles,
        make_coulomb_scratch(coulomb),
        make_adjoint(len(electrons), len(positions), 0),
        out,
    )
    return plain(out)[0, 0]


# The tabulated constants, per ion pair at unit nearest-neighbour distance.
@pytest.mark.parametrize(
    ("cell", "offset", "constant"),
    [
        (FCC, [0.5, 0, 0], 1.747564594633),
        (np.eye(3), [0.5] * 3, 1.762674773071),
        (FCC, [0.25] * 3, 1.638055053389),
    ],
    ids=["NaCl", "CsCl", "ZnS"],
)
@pytest.mark.parametrize("repeats", [1, 3])
def test_madelung_constants(cell, offset, constant, repeats):
    sites = np.array(list(np.ndindex(repeats, repeats, repeats))) @ cell
    energy = _energy(repeats * cell, sites + offset, sites) / len(sites)
    assert -energy * np.linalg.norm(offset) == pytest.approx(constant, abs=1e-8)


def test_wigner_crystal_in_its_background():
    radius = (3 * abs(np.linalg.det(BCC)) / (4 * np.pi)) ** (1 / 3)
    # The tabulated Madelung energy of the bcc one-component plasma.
    assert _energy(BCC, [0, 0, 0], []) * radius == pytest.approx(-0.895929255682, abs=1e-8)


def test_a_long_thin_cell_agrees_with_pyscf():
    cell = np.array([[2.5, 0, 0], [1.0, 3.0, 0], [0.4, -1.2, 19.0]])
    electrons = np.random.default_rng(0).random((6, 3)) @ cell
    reference = gto.M(
        a=cell, atom=[("H", r) for r in electrons], unit="bohr", basis="sto-3g", precision=1e-13
    )
    assert _energy(cell, electrons, []) == pytest.approx(reference.energy_nuc(), abs=1e-8)


# The square lattice's and the honeycomb's are from Borwein et al., Lattice Sums Then and Now (2013).
OPEN_LATTICES = {
    "square": ([[1.0, 1, 0], [1, -1, 0], [0, 0, 0]], [1.0, 0, 0], 1.615542626713),
    "honeycomb": ([[1.5, 0.75**0.5, 0], [1.5, -(0.75**0.5), 0], [0, 0, 0]], [1.0, 0, 0], 1.542219721707),
    "chain": ([[0, 0, 0], [1.2, 0, 1.6], [0, 0, 0]], [0.6, 0, 0.8], 2 * np.log(2)),
}


@pytest.mark.parametrize("name", OPEN_LATTICES)
@pytest.mark.parametrize("repeats", [1, 3])
def test_madelung_constants_of_sheets_and_chains(name, repeats):
    cell, offset, constant = map(np.array, OPEN_LATTICES[name])
    sites = np.array(list(np.ndindex(*np.where(cell.any(axis=1), repeats, 1)))) @ cell
    assert -_energy(repeats * cell, sites + offset, sites) / len(sites) == pytest.approx(constant, abs=1e-8)


@pytest.mark.parametrize("name", OPEN_LATTICES)
def test_a_crystal_tends_to_them_as_its_vacuum_grows(name):
    cell, offset, constant = map(np.array, OPEN_LATTICES[name])
    boxes = (cell + vacuum * open_directions(cell) for vacuum in (1, 2, 8))
    misses = [abs(_energy(box, offset, 0 * offset) + constant) for box in boxes]
    assert misses[0] > 10 * misses[1]
    assert misses[2] < 1e-8 < misses[0]


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from([1, 2]))
def test_charges_off_the_plane_or_the_axis_have_the_sums_of_other_methods(seed, dimensions):
    rng = np.random.default_rng(seed)
    cell = (4 * np.eye(3) + rng.normal(0, 0.6, (3, 3))) * (rng.permutation(3) < dimensions)[:, None]
    ions, electrons = rng.uniform(-2, 2, (2, 3, 3)) * np.reshape([1, 2], (2, 1, 1))
    expected = (wire_sum, slab_sum)[dimensions - 1](cell, np.vstack([ions, electrons]), np.repeat([1, -1], 3))
    assert _energy(cell, electrons, ions, margin=7.0) == pytest.approx(expected, abs=3e-8)
