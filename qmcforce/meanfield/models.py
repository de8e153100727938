"""Which Hamiltonian serves a system, and the basis in which it is solved."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from qmcforce.errors import InputError
from qmcforce.meanfield.functional import is_semilocal
from qmcforce.meanfield.mesh_potential import MeshPotential, mesh_for
from qmcforce.meanfield.molecular_lda import MOST_FUNCTIONS, MolecularLda
from qmcforce.meanfield.periodic_dft import PeriodicDft, is_large, memory_on
from qmcforce.meanfield.pyscf_model import PyscfModel
from qmcforce.meanfield.scf import ScfModel
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.resources import require_memory
from qmcforce.structure.images import duals_of
from qmcforce.system import System
from qmcforce.system.twists import spin_kpoints

_SMALLEST_OVERLAP_EIGENVALUE = 1e-7
_NEARLY_SHORTEST = 1.1
# For as long as a geometry is in use, since its response needs the same tables as its solution did.
_LATEST: weakref.WeakKeyDictionary[System, list[PeriodicDft]] = weakref.WeakKeyDictionary()


def molecular_model(mol: Any, functional: str, spins: int) -> MolecularLda | PyscfModel:
    if functional == "lda" and mol.nao <= MOST_FUNCTIONS:
        return MolecularLda(mol, spins)
    return PyscfModel(mol, functional, None, spins)


def has_periodic_dft(system: System, functional: str) -> bool:
    """Whether the built-in mean field serves. Its mesh is too coarse for core electrons."""
    is_soft = all(symbol in system.ecp or symbol in ("H", "He") for symbol in system.symbols)
    return system.periodic and is_soft and is_semilocal(functional.lower())


def has_shared_mesh(system: System, functional: str) -> bool:
    """Whether the ranks of a team work on the mean field together."""
    is_plain = system.n_up == system.n_down or system.is_unrestricted
    return has_periodic_dft(system, functional) and is_plain and is_large(system.mol)


def check_mean_field(system: System, functional: str) -> None:
    """Refuse what only the built-in mean field can do, where it does not serve."""
    if (system.dimensions in (1, 2) or system.twist_down) and not has_periodic_dft(system, functional):
        raise InputError(
            f"{'twist_down' if system.twist_down else 'A slab or a wire'} needs the built-in mean field: "
            "mean_field='lda' or a GGA such as 'pbe', and a pseudopotential on every atom but H and He"
        )


def mesh_memory(system: System, kpoint: np.ndarray) -> float:
    """In bytes, of the built-in mean field at one twist."""
    return memory_on(mesh_for(system.mol, _mesh_lattice(system)), system.mol, _distinct(system, kpoint))


def hamiltonians_of(
    system: System, functional: str, kpoint: np.ndarray, team: Team | None = None
) -> list[tuple[ScfModel, np.ndarray]]:
    """Each has all atoms inside the cell, and comes with the phases that move coefficients back out.

    There are two only if the spins differ in their twists.
    """
    check_mean_field(system, functional)
    spins = 1 if system.n_up == system.n_down and not system.is_unrestricted else 2
    if system.lattice is None:
        return [(molecular_model(system.mol, functional, spins), np.ones(system.mol.nao))]
    shifts, kpoints = (
        np.floor(system.positions @ duals_of(system.lattice).T) @ system.lattice,
        _distinct(system, kpoint),
    )
    phases = [bloch_phases(system, shifts, own) for own in kpoints]
    if not has_periodic_dft(system, functional):
        return [(PyscfModel(_moved(system, shifts), functional, kpoint, spins), phases[0])]
    team = team if team and has_shared_mesh(system, functional) else Team()
    models = _LATEST.pop(system, [])
    potential = next((own.potential for own in models if own.potential.functional == functional), None)
    if not (potential and np.array_equal(models[0].kpoint, kpoint) and models[0].team.size == team.size):
        models.clear()
        require_memory(
            mesh_memory(system, kpoint),
            "The mean field's mesh",
            "use a smaller cell, less vacuum, or a softer basis",
        )
        potential = potential or MeshPotential(_moved(system, shifts), _mesh_lattice(system), functional)
        models = [PeriodicDft(potential, own, spins, team) for own in kpoints]
    _LATEST[system] = models
    return list(zip(models, phases, strict=True))


def bloch_phases(system: System, shifts: np.ndarray, kpoint: np.ndarray) -> np.ndarray:
    """Factors (n_ao,) on the coefficients that preserve an orbital when atoms move by lattice vectors."""
    if not kpoint.any():
        return np.ones(system.mol.nao)
    return np.repeat(np.exp(1j * shifts @ kpoint), system.functions_by_atom)


def orthonormal_bases(overlaps: list[np.ndarray], dropped: int | None) -> list[np.ndarray]:
    """Canonical orthogonalisation (n_ao, n_ao - dropped), without the most nearly dependent directions."""
    spectra = [np.linalg.eigh(own) for own in overlaps]
    if dropped is None:
        dropped = max(int(np.sum(sizes < _SMALLEST_OVERLAP_EIGENVALUE)) for sizes, _ in spectra)
    elif (least := min(sizes[dropped] for sizes, _ in spectra)) < 1e-3 * _SMALLEST_OVERLAP_EIGENVALUE:
        raise InputError(
            f"The basis has become linearly dependent since the first geometry (overlap eigenvalue "
            f"{least:.1e}): start afresh here, or choose a less diffuse basis"
        )
    return [directions[:, dropped:] / np.sqrt(sizes[dropped:]) for sizes, directions in spectra]


def _mesh_lattice(system: System) -> np.ndarray:
    """The user's vectors if they are about the shortest, since any strain can change which those are."""
    assert system.cell is not None and system.lattice is not None
    own, least = (np.sum(vectors**2) for vectors in (system.cell, system.lattice))
    return system.cell if own < _NEARLY_SHORTEST * least else system.lattice


def _distinct(system: System, kpoint: np.ndarray) -> list[np.ndarray]:
    up, down = spin_kpoints(system, kpoint)
    return [up] if np.array_equal(up, down) else [up, down]


def _moved(system: System, shifts: np.ndarray) -> Any:
    return system.mol.set_geom_(system.positions - shifts, unit="bohr", inplace=False)
