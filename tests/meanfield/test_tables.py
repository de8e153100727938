"""The integrals and tables of the periodic LDA, against PySCF's."""

import numpy as np
import pytest

from qmcforce.kernels.lanes import SINGLE
from qmcforce.meanfield.lattice_integrals import overlap_and_kinetic, overlap_and_kinetic_slopes
from qmcforce.meanfield.mesh_potential import MeshPotential
from qmcforce.meanfield.point_tables import PointTables
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import twist_at
from qmcforce.wavefunctions.lattice import make_lattice
from support.cases import TRICLINIC, hydrogen

BASES = [("auto", (0, 0, 0)), ("auto", (0.2, 0.1, 0.3)), ("cc-pvtz:cartesian", (0.5, -0.1, 0.3))]


def cell_of(basis, twist):
    atoms = hydrogen(3, 2.6, seed=1, shape=TRICLINIC)
    atoms.numbers[1] = 2
    system = System.from_atoms(atoms, Settings.create(basis=basis))
    system.mol.precision, system.mol.rcut = 1e-11, 1.3 * system.mol.rcut
    return system.mol, twist_at(system, twist).kpoint


@pytest.mark.parametrize(("basis", "twist"), BASES)
def test_two_centre_integrals_and_their_gradients(basis, twist):
    cell, kpoint = cell_of(basis, twist)
    given = cell, make_lattice(cell.a), kpoint
    found = zip(overlap_and_kinetic(*given), overlap_and_kinetic_slopes(*given), strict=True)
    for name, (matrix, slopes) in zip(("ovlp", "kin"), found, strict=True):
        np.testing.assert_allclose(matrix, cell.pbc_intor(f"int1e_{name}", kpts=kpoint), atol=1e-7)
        np.testing.assert_allclose(slopes[:3], cell.pbc_intor(f"int1e_ip{name}", 3, kpts=kpoint), atol=1e-6)


@pytest.mark.parametrize(("basis", "twist"), BASES)
def test_values_and_gradients_at_points(basis, twist):
    cell, kpoint = cell_of(basis, twist)
    points, tables = (
        np.random.default_rng(0).normal(0, 4, (13, 3)),
        PointTables(cell, make_lattice(cell.a), kpoint),
    )
    expected = cell.pbc_eval_gto(f"GTOval_{'cart' if cell.cart else 'sph'}_deriv1", points, kpt=kpoint)
    np.testing.assert_allclose(tables.values(points).T @ tables.expansion, expected[0], atol=1e-6)
    slopes = tables.slopes(points, 0 * points, SINGLE)[:, :4]
    np.testing.assert_allclose(slopes.T.swapaxes(0, 1) @ tables.expansion.toarray(), expected, atol=1e-4)


def test_the_nuclear_repulsion():
    cell, _ = cell_of(*BASES[0])
    assert MeshPotential(cell, cell.a, "lda").nuclear_repulsion.energy == pytest.approx(
        cell.energy_nuc(), abs=1e-6
    )
