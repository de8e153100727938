"""A molecule's mirrors, twofold axes and inversion, as parities of its orbitals."""

from __future__ import annotations

import itertools

import numpy as np
from pyscf.lib.exceptions import PointGroupSymmetryError

from qmcforce.orbital.hamiltonian.active_space import ActiveSpace
from qmcforce.orbital.hamiltonian.operator import transformed

_SUBGROUPS = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}
# How far an operation may mix orbitals of different occupation. The vectors are not exactly symmetric.
_TOLERANCE = 2e-4


def symmetry_adapted(space: ActiveSpace, orbitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals (1 or 2, N, N), turned among those of equal occupation, and (2N, operations) parities.

    Only operations that leave the determinant alone are used.
    """
    hamiltonian = space.hamiltonian
    filled = hamiltonian.electrons
    counts = [filled] if len(orbitals) == 1 else [(n,) for n in filled]
    groups = [np.searchsorted(sorted(own), np.arange(hamiltonian.size), side="right") for own in counts]
    focks = hamiltonian.focks(
        [own[:, :n] for own, ns in zip(orbitals, counts, strict=True) for n in dict.fromkeys(ns)]
    )
    focks = focks if len(orbitals) == 2 else focks.mean(axis=0, keepdims=True)

    def is_kept(operation: np.ndarray) -> bool:
        turned = orbitals.mT @ operation @ orbitals
        mixing = max(
            np.abs(own * (group[:, None] != group)).max() for own, group in zip(turned, groups, strict=True)
        )
        return max(mixing, np.abs(operation @ operation - np.eye(len(operation))).max()) < _TOLERANCE

    operations, products = [], {0}
    for mask, operation in enumerate(_operations(space), 1):
        if mask not in products and is_kept(operation):
            operations.append(operation)
            products |= {mask ^ own for own in products}
    adapted, parities = orbitals.copy(), []
    for own, fock, group in zip(adapted, focks, groups, strict=True):
        # Each combination of parities is lifted clear of the others.
        lifted = fock + sum(
            10 * np.abs(fock).sum() * 2**k * operation for k, operation in enumerate(operations)
        )
        for _, members in itertools.groupby(range(len(group)), group.__getitem__):
            block = own[:, chosen := list(members)]
            block = block @ np.linalg.eigh(transformed(lifted, block))[1]
            own[:, chosen] = block[:, np.argsort(np.diagonal(transformed(fock, block)), kind="stable")]
        parities.append([np.diagonal(transformed(operation, own)) < 0 for operation in operations])
    by_spin = np.array([parities[0], parities[-1]], int).reshape(2, len(operations), hamiltonian.size)
    return adapted, by_spin.transpose(2, 0, 1).reshape(2 * hamiltonian.size, len(operations))


def _operations(space: ActiveSpace) -> list[np.ndarray]:
    """Of the largest such group, over the active orbitals. Counted from 1, they multiply as exclusive ors."""
    if space.system.periodic or space.system.mol.cart:
        return []
    mol = space.system.mol.copy()
    try:
        mol.build(False, False, symmetry=True)
        if mol.groupname in _SUBGROUPS:
            mol.build(False, False, symmetry=True, symmetry_subgroup=_SUBGROUPS[mol.groupname])
    except PointGroupSymmetryError:
        return []
    active, found = space.field.orbitals[:, space.recipe.core :], []
    for mask in range(1, 1 << max(mol.irrep_id).bit_length()):
        pairs = zip(mol.irrep_id, mol.symm_orb, strict=True)
        operation = sum((-1) ** (mask & int(label)).bit_count() * own @ own.T for label, own in pairs)
        found.append(transformed(space.field.overlap @ operation, active))
    return found
