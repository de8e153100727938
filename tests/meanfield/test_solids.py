"""The built-in mean field with pseudopotentials, gradients, two spins, open directions and k-points."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr
from pyscf import dft, scf

from qmcforce.errors import InputError
from qmcforce.meanfield import driver, solve
from qmcforce.meanfield.forces import cell_slopes, lda_slopes
from qmcforce.meanfield.lattice_integrals import overlap_and_kinetic
from qmcforce.meanfield.response.cell_term import CellResponse
from qmcforce.meanfield.response.term import OrbitalResponse
from qmcforce.meanfield.tiling import Tiling
from qmcforce.settings import Settings
from qmcforce.structure.images import periodic_strains
from qmcforce.system import System
from qmcforce.system.twists import grid
from qmcforce.wavefunctions.lattice import make_lattice
from support import solids
from support.cell_oracles import pyscf_mean_field_energy
from support.cell_slopes import moved, solved
from support.solids import rattled

TWIST = (0.25, 0.1, -0.3)


def hydride_sheet():
    cell = [[2.9, 0, 0.3], [0.4, 2.8, 0], [0, 0, 0]]
    return Atoms("LiH", [[0, 0, 0], [1.5, 1.3, 0.7]], cell=cell, pbc=(True, True, False))


CASES = {
    # Perdew and Zunger's own fit has a step at r_s = 1, which diamond's density crosses.
    "diamond": (solids.diamond, TWIST, {"mean_field": "lda,pw"}),
    "diamond, PBE": (solids.diamond, TWIST, {"mean_field": "pbe"}),
    "silicon": (lambda: bulk("Si"), (0, 0, 0), {}),
    "polarised, PBE": (solids.polarised_carbon, TWIST, {"mean_field": "pbe"}),
    "two twists": (solids.diamond, (0, 0, 0), {"twist_down": TWIST, "mean_field": "lda,pw"}),
    "polar slab, PBE": (hydride_sheet, (0.25, 0.1, 0), {"mean_field": "pbe"}),
    "magnetic wire": (lambda: solids.hydrogen_chain(2, 2.0, staggered=True), (0.2, 0, 0), {}),
}


def directions(atoms, system):
    """A move in bohr, and a strain of the periodic directions."""
    rng, size = np.random.default_rng(0), 3 * len(atoms)
    strain = periodic_strains(system.lattice) @ rng.normal(0, 0.2, 6)
    return np.append(rng.normal(size=size), np.zeros(6)), np.append(np.zeros(size), strain)


def rates(field, ends, rotations):
    """The angles of the rotations from the first end to the second."""
    angles, own = [], field.by_spin()
    for end in ends:
        blocks = np.zeros((len(field.levels),) * 2, field.orbitals.dtype)
        for spin, (here, there) in enumerate(zip(own, end.by_spin(), strict=True)):
            first, n = spin * len(here.levels), int(rotations.filled[spin].sum())
            mixing = np.linalg.solve(here.orbitals, there.orbitals[:, :n])
            blocks[first : first + len(mixing), first : first + n] = mixing @ np.linalg.inv(mixing[:n])
        angles.append(np.ascontiguousarray(rotations.select(blocks)).view(float))
    return angles[0] - angles[1]


@pytest.mark.parametrize("name", CASES)
def test_forces_stress_and_response_equal_differences(name, monkeypatch):
    monkeypatch.setattr(driver, "_FIELD_CHANGE", 1e-10)
    make, twist, settings = CASES[name]
    atoms, functional, step = rattled(make()), settings.get("mean_field", "lda"), 3e-4
    atoms.positions[0] += atoms.cell[0]  # its functions then carry a phase
    system, field, kpoint = solved(atoms, twist, **settings)
    slopes = cell_slopes(system, functional, field, kpoint)
    response = CellResponse(system, field, kpoint, 1, functional=functional)
    probes = np.random.default_rng(1).normal(size=(4, response.rotations.size * field.orbitals.itemsize // 8))
    pulled_back = response.slopes(probes)
    for direction in directions(atoms, system):
        change = step * np.append(Bohr * direction[:-6], direction[-6:])
        ends = [solved(moved(atoms, sign * change), twist, field, **settings) for sign in (1, -1)]
        up, down = (cell_slopes(own, functional, *rest).energy for own, *rest in ends)
        found = np.append(slopes.gradient, slopes.strain) @ direction
        assert found == pytest.approx((up - down) / (2 * step), abs=2e-5)
        expected = probes @ rates(field, [own[1] for own in ends], response.rotations) / (2 * step)
        assert np.linalg.norm(pulled_back @ direction - expected) < 3e-3 * np.linalg.norm(expected)


def test_it_has_the_energy_of_pyscf():
    system, field, kpoint = solved(rattled(solids.diamond()), TWIST, mean_field="pbe")
    assert field.energy == pytest.approx(pyscf_mean_field_energy(system, "pbe", kpoint, field, 150), abs=5e-4)


@pytest.mark.parametrize("functional", ["lda", "pbe"])
def test_a_wire_of_distant_molecules_has_their_energy(functional):
    atoms = molecule("H2O")
    alone = System.from_atoms(atoms, Settings.create(basis="solid-ccecp-cc-pvdz")).mol
    expected = dft.RKS(alone, xc="lda,pz" if functional == "lda" else functional).run().e_tot
    atoms.set_cell([9, 0, 0])
    atoms.pbc = True, False, False
    assert solved(atoms, (0, 0, 0), mean_field=functional)[1].energy == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("atoms", "twist"),
    [
        (solids.diamond(1), (0, 0, 0)),
        (rattled(solids.lithium_hydride()).repeat((3, 2, 1)), TWIST),
        (solids.hydrogen_chain(2, 2.0, staggered=True).repeat((10, 1, 1)), (0.2, 0, 0)),
    ],
    ids=["real", "twisted", "magnetic wire"],
)
def test_a_supercell_from_k_points_is_the_one_solved_whole(atoms, twist, monkeypatch):
    atoms.positions[1] -= 2 * atoms.cell[0]
    with monkeypatch.context() as patch:
        patch.delattr(driver, "hamiltonians_of")
        system, tiled, kpoint = solved(atoms, twist)
    assert len(Tiling.of(system).folded) == len(atoms) // 2
    assert CellResponse(system, tiled, kpoint, 1)._equations()
    monkeypatch.setattr(Tiling, "of", lambda system: None)
    whole = solved(atoms, twist)[1]
    assert tiled.orbitals.dtype == whole.orbitals.dtype
    assert tiled.energy == pytest.approx(whole.energy, abs=1e-4 * len(atoms))
    for ours, theirs in zip(tiled.by_spin(), whole.by_spin(), strict=True):
        np.testing.assert_allclose(ours.overlap, theirs.overlap, atol=1e-6)
        mixing = ours.orbitals.conj().T @ theirs.overlap @ theirs.orbitals[:, : system.n_up]
        assert np.abs(mixing[system.n_up :]).max() < 1e-3


SOLIDS = [
    solids.diamond(),
    solids.lithium_hydride(),
    solids.ice(),
    bulk("BN", "zincblende", a=3.615),
    bulk("MgO", "rocksalt", a=4.21),
    *map(bulk, ("Si", "Li", "Al", "Cu")),
]


@pytest.mark.parametrize("atoms", SOLIDS, ids=lambda atoms: atoms.get_chemical_formula())
def test_the_default_basis_is_far_from_dependent(atoms):
    system = System.from_atoms(atoms, Settings.create())
    for twist in grid(system, (3, 3, 3)):
        overlap = overlap_and_kinetic(system.mol, make_lattice(system.lattice), twist.kpoint)[0]
        assert np.linalg.eigvalsh(overlap)[0] > 5e-5


def stretched_pair():
    return Atoms("H2", [[0, 0, 0], [0.3, 0.4, 2.2]], magmoms=[1, -1])


@pytest.mark.parametrize("functional", ["hf", "lda", "pbe"])
def test_a_molecule_with_opposite_moments_finds_the_broken_symmetry(functional):
    system = System.from_atoms(stretched_pair(), Settings.create())
    xc = "lda,pz" if functional == "lda" else functional
    method = scf.UHF(system.mol) if functional == "hf" else dft.UKS(system.mol, xc=xc)
    start = [np.diag(np.arange(10) == own).astype(float) for own in (0, 5)]
    restricted = solve(System.from_atoms(stretched_pair(), Settings.create(unrestricted=False)), functional)
    assert solve(system, functional).energy == pytest.approx(method.kernel(np.array(start)), abs=1e-5)
    assert method.e_tot < restricted.energy - 0.005


@pytest.mark.parametrize("functional", ["hf", "lda"])
def test_the_response_of_an_unrestricted_molecule(functional, monkeypatch):
    monkeypatch.setattr(driver, "_KOHN_SHAM_GRADIENT", 1e-9)
    atoms, settings = rattled(molecule("NH2")), Settings.create(unrestricted=True)
    field = solve(system := System.from_atoms(atoms, settings), functional)
    response, direction = (
        OrbitalResponse(system, functional, field, 1),
        np.random.default_rng(0).normal(size=9),
    )
    ends = []
    for sign in (1, -1):
        image = atoms.copy()
        image.positions += sign * 1e-3 * Bohr * direction.reshape(3, 3)
        ends.append(solve(System.from_atoms(image, settings), functional, previous=field))
    expected = rates(field, ends, response.rotations) / 2e-3
    found = response.slopes(np.eye(response.rotations.size)) @ direction
    assert np.linalg.norm(found - expected) < 5e-3 * np.linalg.norm(expected)
    if functional == "lda":
        slope = lda_slopes(system, field, np.zeros(3)).gradient.ravel() @ direction
        assert slope == pytest.approx((ends[0].energy - ends[1].energy) / 2e-3, abs=2e-3)


def test_a_slab_refuses_a_mean_field_that_has_none():
    with pytest.raises(InputError, match="slab or a wire needs the built-in"):
        solved(hydride_sheet(), (0, 0, 0), mean_field="hf")
