"""The LDA's own energy, forces and stress, as a cheap guide for the nuclei between QMC steps.

For a restricted open shell in a cell they are those of its two spins' mean, which is near enough for a guide.
"""

from __future__ import annotations

import numpy as np
from pyscf import dft, lib
from scipy import special

from qmcforce.errors import InputError
from qmcforce.estimates.slopes import Slopes
from qmcforce.meanfield import quadrature
from qmcforce.meanfield.models import has_periodic_dft
from qmcforce.meanfield.molecular_lda import core_hamiltonian, pseudopotential_slopes
from qmcforce.meanfield.pyscf_model import MOST_FUNCTIONS_UNFITTED, UNLIMITED_MEGABYTES, fitting_basis
from qmcforce.meanfield.response.cell_adjoint import CellAdjoint, Seeds
from qmcforce.meanfield.response.cell_equations import solved_cell
from qmcforce.meanfield.response.rotations import Rotations
from qmcforce.meanfield.result import MeanField
from qmcforce.runtime.parallel import Team
from qmcforce.structure.images import periodic_strains
from qmcforce.system import System


def check_has_slopes(system: System) -> None:
    if system.periodic and not has_periodic_dft(system, "lda"):
        raise InputError(
            "reference='lda' needs a pseudopotential on every atom of a cell but H and He, since other cells "
            "have no fast LDA: give an ASE calculator as the reference"
        )


def lda_slopes(system: System, field: MeanField, kpoint: np.ndarray, team: Team | None = None) -> Slopes:
    return cell_slopes(system, "lda", field, kpoint, team) if system.periodic else _of_molecule(system, field)


def _of_molecule(system: System, field: MeanField) -> Slopes:
    mol, plain = system.mol, system.mol.copy()
    # PySCF's own derivatives of pseudopotentials, and of integrals on four centres, are ten times slower.
    plain._ecpbas, plain.max_memory = mol._ecpbas[:0], UNLIMITED_MEGABYTES
    method = (dft.UKS if field.is_unrestricted else dft.RKS)(plain, xc=quadrature.PERDEW_ZUNGER)
    method.grids.level = 1
    if mol.nao > MOST_FUNCTIONS_UNFITTED:
        method = method.density_fit(auxbasis=fitting_basis(mol))
    method.get_hcore = lambda *_: core_hamiltonian(mol)  # an open shell's gradient builds its Fock matrices
    filled = Rotations(len(field.levels), system.n_up, system.n_down, field.is_unrestricted).filled
    occupations = 2 * filled.mean(axis=0)
    state = field.orbitals, field.levels, occupations
    method.mo_coeff, method.mo_energy, method.mo_occ = (
        np.array(np.split(own, 2, axis=-1)) if field.is_unrestricted else own for own in state
    )
    density = (field.orbitals * occupations) @ field.orbitals.T
    with lib.with_omp_threads(1):
        gradient = method.nuc_grad_method().kernel()
        gradient += np.tensordot(pseudopotential_slopes(mol), density).reshape(-1, 3)
    # The grid stands still in this gradient, which leaves a small net force.
    return Slopes(field.energy, gradient - gradient.mean(axis=0), np.zeros(6))


def cell_slopes(
    system: System, functional: str, field: MeanField, kpoint: np.ndarray, team: Team | None = None
) -> Slopes:
    """Of the built-in mean field's free energy, with its smeared occupations."""
    assert system.lattice is not None
    spins, densities, smearing = solved_cell(system, functional, field, kpoint, team)
    potential, electrons = spins[0].model.potential, 2 / len(spins)
    energy = potential.potentials(densities)[1] + potential.nuclear_repulsion.energy
    slopes = potential.energy_slopes(densities)
    for model, state, levels, by_spin in spins:
        count = len(state.occupations)
        weights = electrons * np.eye(len(levels), count, dtype=state.orbitals.dtype)[None] * state.occupations
        seeds = Seeds(weights, -weights * levels[:count], np.zeros((1, densities.shape[1])))
        slopes += CellAdjoint(model, state).slopes(seeds)[0][0]
        entropy = (special.entr(by_spin) + special.entr(1 - by_spin)).mean(axis=0).sum()
        energy += electrons * (model.energy_off_mesh(state.filled, state.occupations) - smearing * entropy)
    return Slopes(float(energy), slopes[:-6].reshape(-1, 3), slopes[-6:] @ periodic_strains(system.lattice))
