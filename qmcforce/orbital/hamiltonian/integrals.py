"""The Hamiltonian of a molecule or a cell in its atomic basis."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf import scf
from pyscf.gto import moleintor

from qmcforce.meanfield.pyscf_model import UNLIMITED_MEGABYTES, periodic_method
from qmcforce.orbital.hamiltonian.cholesky import decomposed
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian, packed, unpacked
from qmcforce.system import System

# Successive pivots often lie in the same pair of shells.
_SHELL_PAIRS_KEPT = 64


class AtomicIntegrals(NamedTuple):
    hamiltonian: OrbitalHamiltonian  # in a basis that is not orthonormal
    overlap: np.ndarray
    pivots: list[int]  # among the pairs of functions. A cell has none.


class ShellIntegrals:
    """One kind of two-electron integral, by blocks of shells."""

    def __init__(self, mol: Any, name: str) -> None:
        self._mol, self._name = mol, mol._add_suffix(name)
        self._tables = mol._atm, mol._bas, mol._env
        self._shortcuts = moleintor.make_cintopt(*self._tables, self._name)
        self.starts = mol.ao_loc_nr()
        self.shell_of = np.repeat(np.arange(mol.nbas), np.diff(self.starts))

    def block(self, shells: Sequence[Any], symmetry: str = "s1") -> np.ndarray:
        """None stands for all shells."""
        limits = [end for own in shells for end in ((0, self._mol.nbas) if own is None else (own, own + 1))]
        return moleintor.getints(self._name, *self._tables, limits, aosym=symmetry, cintopt=self._shortcuts)


def molecular_integrals(
    system: System,
    threshold: float,
    pivots: Sequence[int] | None = None,
    report: Callable[[float], None] = lambda fraction: None,
) -> AtomicIntegrals:
    """The four-index integrals are never stored."""
    mol, integrals = system.mol, ShellIntegrals(system.mol, "int2e")
    starts, shell_of, (rows, columns) = integrals.starts, integrals.shell_of, np.tril_indices(mol.nao)
    diagonal = np.zeros((mol.nao, mol.nao))
    for k, l in zip(*np.tril_indices(mol.nbas), strict=True):
        block = integrals.block([k, l, k, l])
        diagonal[starts[k] : starts[k + 1], starts[l] : starts[l + 1]] = np.einsum("pqpq->pq", block)

    @functools.lru_cache(_SHELL_PAIRS_KEPT)
    def with_all_pairs(k: int, l: int) -> np.ndarray:
        return integrals.block([None, None, k, l], "s2ij")

    def column(pair: int) -> np.ndarray:
        p, q = rows[pair], columns[pair]
        return with_all_pairs(k := shell_of[p], l := shell_of[q])[:, p - starts[k], q - starts[l]]

    vectors, chosen = decomposed(packed(diagonal), column, threshold, pivots, report)
    hamiltonian = OrbitalHamiltonian(
        float(mol.energy_nuc()),
        scf.hf.get_hcore(mol),
        unpacked(vectors),
        (system.n_up, system.n_down),
    )
    return AtomicIntegrals(hamiltonian, mol.intor_symmetric("int1e_ovlp"), chosen)


def cell_integrals(system: System, kpoint: np.ndarray) -> AtomicIntegrals:
    """From PySCF's Gaussian density fitting, at a twist where the Bloch functions are real."""
    from pyscf.pbc.tools import madelung

    assert system.lattice is not None
    # PySCF sums over too few images for atoms that lie far outside the cell.
    shifts = np.floor(system.positions @ np.linalg.inv(system.lattice)) @ system.lattice
    cell = system.mol.set_geom_(system.positions - shifts, unit="bohr", inplace=False)
    cell.max_memory = UNLIMITED_MEGABYTES
    by_function = np.repeat(np.cos(shifts @ kpoint).round(), system.functions_by_atom)
    method, signs = periodic_method(cell, None, 1, kpoint), np.outer(by_function, by_function)
    one_body = np.real(method.get_hcore())
    parts = method.with_df.sr_loop(np.array([kpoint, kpoint]), compact=False)
    vectors = np.concatenate([real for real, _, _ in parts]).reshape(-1, cell.nao, cell.nao)
    # Each electron meets its own images, as in the real-space Ewald sum.
    constant = cell.energy_nuc() - system.n_electrons * madelung(cell, kpoint[None]) / 2
    hamiltonian = OrbitalHamiltonian(
        float(constant), one_body * signs, vectors * signs, (system.n_up, system.n_down)
    )
    return AtomicIntegrals(hamiltonian, np.real(method.get_ovlp()) * signs, [])
