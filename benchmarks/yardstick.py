"""The unit of speed: PyQMC's time for one sweep and one local energy, with no forces.

Molecules use ccECP with its cc-pVDZ basis, and cells all-electron cc-pVDZ at Γ, or ccECP with a given basis.
"""

import time
import warnings
from typing import Any

import numpy as np
import scipy.linalg
from ase import Atoms
from pyqmc import api
from pyqmc.method.mc import vmc_worker
from pyqmc.observables.accumulators import EnergyAccumulator
from pyscf import gto, scf
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc import scf as periodic_scf

BACK_ENDS = ("pyscf", "numba")
# PyQMC needs many walkers to spread NumPy's overhead. Keyed by the most atoms.
_WALKERS = {3: 1000, 12: 300, 20: 200, 60: 40, np.inf: 10}
_STEPS = 3


def orbitals(atoms: Atoms, basis: Any = None) -> tuple[Any, Any]:
    sites = [(atom.symbol, atom.position) for atom in atoms]
    if not atoms.pbc.any():
        mol = gto.M(atom=sites, basis="ccecp-cc-pvdz", ecp="ccecp", verbose=0)
        return mol, scf.RHF(mol).run()
    # The cost does not depend on the orbitals' values, so free-electron-like ones spare a mean field.
    tables = {"basis": basis, "ecp": "ccecp"} if basis else {"basis": "cc-pvdz"}
    cell = periodic_gto.M(atom=sites, a=atoms.cell.array, verbose=0, **tables)
    overlap = cell.pbc_intor("int1e_ovlp") + 1e-4 * np.eye(cell.nao)
    levels, vectors = scipy.linalg.eigh(cell.pbc_intor("int1e_kin") + 1e-3 * np.eye(cell.nao), overlap)
    field = periodic_scf.KRHF(cell, kpts=np.zeros((1, 3)))
    field.mo_coeff, field.mo_energy = [vectors], [levels]
    field.mo_occ = [np.where(np.arange(cell.nao) < cell.nelectron // 2, 2.0, 0.0)]
    return api.get_supercell(cell, np.eye(3)), field


def seconds_per_sample(
    atoms: Atoms, back_ends: tuple[str, ...] = BACK_ENDS, basis: Any = None, steps: int = _STEPS
) -> float:
    """With the faster of PyQMC's ways to evaluate orbitals."""
    system, field = orbitals(atoms, basis)
    walkers = next(count for most, count in _WALKERS.items() if len(atoms) <= most)
    times = []
    for back_end in back_ends:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wavefunction = api.generate_wf(system, field, slater_kws={"evaluate_orbitals_with": back_end})[0]
            run = wavefunction, api.initial_guess(system, walkers), 0.5
            accumulators = {"energy": EnergyAccumulator(system)}
            vmc_worker(*run, 1, accumulators)
            started = time.process_time()
            vmc_worker(*run, steps, accumulators)
            times.append(time.process_time() - started)
    return min(times) / (steps * walkers)
