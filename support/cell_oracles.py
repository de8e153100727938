"""PySCF's values for cells with pseudopotentials: its own mean field, and the Hartree-Fock energy of ours."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Hartree
from pyscf.pbc import dft, gto, tools
from pyscf.pbc.gto import ecp

from qmcforce.meanfield import MeanField
from qmcforce.structure.images import open_directions
from qmcforce.system import System
from qmcforce.system.twists import spin_kpoints
from support.cell_slopes import moved, solved

_SLAB_HEIGHT = 32.0  # bohr


def pyscf_cell(system: System, cutoff: float) -> Any:
    """With a mesh for this kinetic energy, in hartree. A slab must be open along its third vector."""
    cell = gto.Cell()
    cell.a = system.cell + _SLAB_HEIGHT * open_directions(system.lattice)
    cell.atom, cell.unit, cell.dimension = system.mol.atom, "bohr", system.dimensions
    cell.basis, cell.ecp, cell.spin, cell.verbose = system.mol.basis, system.mol.ecp, system.mol.spin, 0
    cell.ke_cutoff, cell.precision = cutoff, 1e-8
    return cell.build()


def pyscf_mean_field_energy(
    system: System, functional: str, kpoint: np.ndarray, start: MeanField, cutoff: float
) -> float:
    """Self-consistent in PySCF, which is only shown where to begin."""
    cell, xc = pyscf_cell(system, cutoff), "lda,pz" if functional == "lda" else functional
    method = (dft.uks.UKS if system.is_unrestricted else dft.rks.RKS)(cell, kpt=kpoint, xc=xc)
    up, down = (own @ own.conj().T for own in _occupied(system, start))
    method.conv_tol = 1e-7
    method._is_mem_enough = lambda: False  # or it would first make every integral on four centres
    energy = method.kernel(np.array([up, down]) if system.is_unrestricted else up + down)
    assert method.converged
    return float(energy)


def hartree_fock_energy(system: System, field: MeanField, kpoint: np.ndarray, cutoff: float) -> float:
    """That of the determinant under Ewald's interaction, in hartree. Each spin may have its own twist."""
    cell, kpoints = pyscf_cell(system, cutoff), spin_kpoints(system, kpoint)
    points, weight = cell.get_uniform_grids(), cell.vol / np.prod(cell.mesh)
    coulomb = tools.get_coulG(cell, mesh=cell.mesh)
    cores = np.array(kpoints if system.twist_down else kpoints[:1])
    one_body = np.reshape(cell.pbc_intor("int1e_kin", kpts=cores), (len(cores), cell.nao, -1))
    one_body = one_body + (np.reshape(ecp.ecp_int(cell, cores), one_body.shape) if system.ecp else 0)
    energy, density = cell.energy_nuc() - system.n_electrons * tools.madelung(cell, np.zeros((1, 3))) / 2, 0.0
    for own, k, matrix in zip(_occupied(system, field), kpoints, one_body[[0, -1]], strict=True):
        values = (cell.pbc_eval_gto("GTOval", points, kpt=k) @ own).T
        density = density + (np.abs(values) ** 2).sum(axis=0)
        energy += np.vdot(own, matrix @ own).real
        for orbital in values:
            pairs = weight * tools.fft(orbital.conj() * values, cell.mesh)
            energy -= (np.abs(pairs) ** 2 @ coulomb).sum() / (2 * cell.vol)
    electrons, nuclei = weight * tools.fft(density, cell.mesh), cell.atom_charges() @ cell.get_SI()
    return float(energy + (electrons.conj() * (electrons / 2 - nuclei)).real @ coulomb / cell.vol)


def hartree_fock_slope(
    atoms: Atoms, twist: tuple[float, ...], direction: np.ndarray, cutoff: float, **settings: Any
) -> float:
    """In eV, along a direction in Å and strain, as the orbitals follow their own mean field."""
    step, previous = 4e-3, solved(atoms, twist, **settings)[1]
    ends = [
        hartree_fock_energy(
            *solved(moved(atoms, sign * step * direction), twist, previous, **settings), cutoff
        )
        for sign in (1, -1)
    ]
    return (ends[0] - ends[1]) / (2 * step) * Hartree


def _occupied(system: System, field: MeanField) -> list[np.ndarray]:
    spins = field.by_spin()
    return [spins[0].orbitals[:, : system.n_up], spins[-1].orbitals[:, : system.n_down]]
