"""Single excitations of a molecule's Hartree-Fock determinant, which say what its low states are made of."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import ao2mo, lib, scf

from qmcforce import meanfield
from qmcforce.meanfield.pyscf_model import UNLIMITED_MEGABYTES
from qmcforce.system import System

_MOST_FUNCTIONS_IN_CORE = 150


class Singles(NamedTuple):
    """A closed shell's are singlets. An open shell's keep S_z alone, so there are some of higher spin."""

    orbitals: np.ndarray  # restricted Hartree-Fock
    energies: np.ndarray  # (roots,) above that determinant
    holes: np.ndarray  # (roots, orbitals, orbitals) the density that each takes away
    particles: np.ndarray  # and adds
    ionisation: float  # by Koopmans's theorem


def hartree_fock(system: System) -> Any:
    """PySCF's object, for its integrals."""
    mol = system.mol.copy()
    mol.max_memory = UNLIMITED_MEGABYTES if mol.nao <= _MOST_FUNCTIONS_IN_CORE else 4000
    return scf.rohf.ROHF(mol) if mol.spin else scf.hf.RHF(mol)


def lowest_singles(system: System, count: int) -> Singles:
    """At most `count`. The matrix is diagonalised whole, since an iteration can miss a symmetry."""
    orbitals, method = meanfield.solve(system, "hf").orbitals, hartree_fock(system)
    counts, size = [n for n in dict.fromkeys((system.n_up, system.n_down)) if n], orbitals.shape[1]
    is_closed = system.n_up == system.n_down
    with lib.with_omp_threads(1):
        densities = np.array([orbitals[:, :n] @ orbitals[:, :n].T for n in (system.n_up, system.n_down)])
        coulomb, exchange = method.get_jk(dm=densities)
        focks = orbitals.T @ (method.get_hcore() + coulomb.sum(axis=0) - exchange) @ orbitals
        source = method.mol if method._eri is None else method._eri

        def integrals(*ranges: slice) -> np.ndarray:
            own = [orbitals[:, part] for part in ranges]
            shape = [part.shape[1] for part in own]
            return ao2mo.general(source, own, compact=False).reshape(shape) if all(shape) else np.zeros(shape)

        blocks = [
            [integrals(slice(n), slice(n, None), slice(m), slice(m, None)) for m in counts] for n in counts
        ]
        for spin, n in enumerate(counts):
            filled, empty = slice(n), slice(n, None)
            own = (1 + is_closed) * blocks[spin][spin] - integrals(filled, filled, empty, empty).swapaxes(
                1, 2
            )
            own += np.einsum("ij,ab->iajb", np.eye(n), focks[spin, empty, empty])
            blocks[spin][spin] = own - np.einsum("ij,ab->iajb", focks[spin, filled, filled], np.eye(size - n))
    sizes = [n * (size - n) for n in counts]
    matrix = np.block(
        [
            [own.reshape(a, b) for own, b in zip(row, sizes, strict=True)]
            for row, a in zip(blocks, sizes, strict=True)
        ]
    )
    count = min(count, len(matrix))
    energies, vectors = (
        scipy.linalg.eigh(matrix, subset_by_index=(0, count - 1)) if count else (np.zeros(0), matrix)
    )
    holes, particles = np.zeros((2, count, size, size))
    for n, part in zip(counts, np.split(vectors, np.cumsum(sizes)[:-1]), strict=True):
        amplitudes = part.T.reshape(count, n, size - n)
        holes[:, :n, :n] += amplitudes @ amplitudes.mT
        particles[:, n:, n:] += amplitudes.mT @ amplitudes
    highest = np.linalg.eigvalsh(focks[0, : system.n_up, : system.n_up])[-1]
    return Singles(orbitals, energies, holes, particles, float(-highest))
