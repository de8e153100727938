"""The exact ground state of a small Hamiltonian."""

from __future__ import annotations

import math

import numpy as np
from pyscf import fci, lib
from scipy import sparse
from scipy.sparse.linalg import eigsh

from qmcforce.errors import InputError, RunError
from qmcforce.orbital.determinants.densities import Densities
from qmcforce.orbital.determinants.space import DeterminantSpace
from qmcforce.orbital.hamiltonian.general import GeneralHamiltonian
from qmcforce.runtime.progress import Progress
from qmcforce.runtime.resources import require_memory

_MOST_ELEMENTS, _DENSE = 3e7, 200
_VECTORS_OF_DAVIDSON = 30


def check_full_ci(size: int, electrons: tuple[int, int]) -> None:
    count = math.prod(math.comb(size, n) for n in electrons)
    require_memory(
        8.0 * _VECTORS_OF_DAVIDSON * count, f"Full CI of {count:.3g} determinants", "use method='fciqmc'"
    )


def full_ci(hamiltonian: GeneralHamiltonian, with_densities: bool) -> tuple[float, Densities | None]:
    """By PySCF, for a plain Hamiltonian."""
    space, solver = (hamiltonian.size, hamiltonian.electrons), fci.direct_spin1.FCISolver()
    integrals = hamiltonian.pair_matrix()
    with lib.with_omp_threads(1):
        energy, state = solver.kernel(
            hamiltonian.one_body[0], integrals, *space, tol=1e-13, max_cycle=400, verbose=0
        )
        if not solver.converged:
            raise RunError("Full CI did not converge")
        densities = Densities(np.ones(1), *solver.make_rdm12(state, *space)) if with_densities else None
    return hamiltonian.constant + float(energy), densities


def connected_ground_state(space: DeterminantSpace, progress: Progress) -> float:
    """By SciPy, among all determinants that H connects with the reference."""
    places, keys, starts = {space.reference.tobytes(): 0}, [space.reference], [0]
    rows, entries = [], []
    for key in keys:
        found, values, _ = space.neighbours(key)
        found, values = found[values != 0], values[values != 0]
        rows.append(np.array([places.setdefault(own.tobytes(), len(places)) for own in found], np.int32))
        keys += list(found[rows[-1] >= len(keys)])
        entries.append(values)
        starts.append(starts[-1] + len(values))
        if len(keys) * starts[-1] / len(rows) > _MOST_ELEMENTS:
            raise InputError(
                f"This has over {len(keys)} determinants, too many to solve exactly: use method='fciqmc'"
            )
        progress.update(len(rows) / len(keys))
    matrix = sparse.csc_array((np.concatenate(entries), np.concatenate(rows), starts), (len(keys),) * 2)
    matrix = matrix + sparse.diags_array(space.diagonals(np.array(keys)))
    if len(keys) <= _DENSE:
        return space.energy + float(np.linalg.eigvalsh(matrix.toarray())[0])
    start = np.random.default_rng(0).normal(size=len(keys))
    return space.energy + float(eigsh(matrix, 1, which="SA", v0=start)[0][0])
