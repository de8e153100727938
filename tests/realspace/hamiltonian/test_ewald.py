import numba
import numpy as np
import pytest
from pyscf.pbc import gto

from qmcforce.kernels.lanes import plain, zeros
from qmcforce.realspace.hamiltonian.coulomb import coulomb_energy
from qmcforce.realspace.hamiltonian.ewald import make_coulomb, make_coulomb_scratch
from qmcforce.wavefunctions.adjoint import make_adjoint
from qmcforce.wavefunctions.lattice import make_lattice

FCC, BCC = (1 - np.eye(3)) / 2, 0.5 - np.eye(3)


@numba.njit
def _evaluate(coulomb, particles, scratch, adjoint, out):
    out[0] = coulomb_energy(coulomb, particles, scratch, len(out) > 1, adjoint)


def _energy(cell, electrons, ions):
    electrons, ions = np.reshape(electrons, (-1, 3)), np.reshape(ions, (-1, 3))
    # A set of ions cannot be empty, so a lattice of electrons alone gets one with no charge.
    positions, charges = (ions, np.ones(len(ions))) if len(ions) else (np.full((1, 3), 0.123), np.zeros(1))
    coulomb = make_coulomb(make_lattice(cell), positions, charges, len(electrons))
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
