"""Choose the Hamiltonian and the way to converge it, and retry where that fails."""

import warnings
import weakref
from typing import Any

import numpy as np
from pyscf import lib

from qmcforce.errors import InputError, QMCWarning
from qmcforce.meanfield.low_levels import iterate_low_levels
from qmcforce.meanfield.molecular_lda import MOST_FUNCTIONS, MolecularLda
from qmcforce.meanfield.periodic_lda import PeriodicLda, is_large
from qmcforce.meanfield.pyscf_model import PyscfModel
from qmcforce.meanfield.result import MeanField
from qmcforce.meanfield.scf import ScfModel, ScfProblem, ScfSolution
from qmcforce.runtime.parallel import Team
from qmcforce.structure.images import lattice_jumps
from qmcforce.system import System

_SMALLEST_OVERLAP_EIGENVALUE = 1e-7
_HARTREE_FOCK_GRADIENT = 1e-8
_KOHN_SHAM_GRADIENT = 1e-5
_FIELD_CHANGE = 2e-5
SMEARINGS = (0.005, 0.02)  # in hartree: the usual one, and the last resort
_DEGENERATE = 1e-3  # hartree; integration grids split a shell by up to about this much
_INVERTED = 0.1  # hartree; a density functional can invert a degenerate shell by less
_CYCLES = 60
# For as long as a geometry is in use, since its response needs the same tables as its solution did.
_LATEST_LDA: weakref.WeakKeyDictionary[System, PeriodicLda] = weakref.WeakKeyDictionary()


def solve(
    system: System,
    functional: str,
    kpoint: np.ndarray | None = None,
    previous: MeanField | None = None,
    team: Team | None = None,
    model: ScfModel | None = None,
) -> MeanField:
    """Converge "hf", "lda" (Perdew-Zunger) or a PySCF functional.

    `kpoint` is Cartesian, in 1/bohr; at Γ the orbitals are real. `previous`, the result for a nearby
    geometry, gives the starting orbitals and fixes the number of dropped directions. All ranks of a `team`
    make the same call, and share the mesh of a large cell. A `model` takes the place of the functional's own.
    """
    functional = functional.lower()
    kpoint = np.zeros(3) if kpoint is None else np.asarray(kpoint, dtype=float)
    if kpoint.any() and not system.periodic:
        raise InputError("A twist needs a periodic cell, and this is a molecule")
    if previous is not None and len(previous.orbitals) != system.mol.nao:
        raise InputError("The previous mean field belongs to another system or basis")

    # PySCF's OpenMP reductions add in the order that threads finish, so only one thread repeats exactly.
    with lib.with_omp_threads(1):
        phases = np.ones(system.mol.nao)
        if model is None:
            model, phases = hamiltonian_of(system, functional, kpoint, team)
        span = _orthonormal_basis(model.overlap, None if previous is None else previous.dropped)
        if span.shape[1] < system.n_up:
            raise InputError(
                f"The basis is so nearly dependent here that only {span.shape[1]} orbitals remain for "
                f"{system.n_up} electrons of one spin: check the geometry, or choose a less diffuse basis"
            )
        problem = ScfProblem(model, span, system.n_up, system.n_down)
        if previous is None:
            levels, vectors = problem.first_orbitals()
        else:
            carried = _followed(previous, system, kpoint) * phases.conj()[:, None]
            levels, vectors = previous.levels, _orthonormalised(span.conj().T @ model.overlap @ carried, span)
        if system.periodic and functional != "hf":
            solution = _converge_smeared(problem, levels, vectors, functional)
            levels = solution.levels
        else:
            solution = converge_filled(problem, vectors, functional)
    if system.periodic:
        # Exchange splits a partly filled shell, so Hartree-Fock is judged by its starting levels.
        _warn_of_open_shell(levels, problem.counts)
    elif system.n_up == system.n_down:
        _warn_of_inversion(solution.levels, system.n_up)

    return MeanField(
        orbitals=np.ascontiguousarray(phases[:, None] * (span @ solution.vectors)),
        levels=solution.levels,
        overlap=np.ascontiguousarray(phases[:, None] * model.overlap * phases.conj()),
        energy=solution.energy,
        dropped=span.shape[0] - span.shape[1],
        scaled_positions=None if system.cell is None else system.positions @ np.linalg.inv(system.cell),
    )


def molecular_model(mol: Any, functional: str, spins: int) -> MolecularLda | PyscfModel:
    if functional == "lda" and mol.nao <= MOST_FUNCTIONS:
        return MolecularLda(mol, spins)
    return PyscfModel(mol, functional, None, spins)


def has_periodic_lda(system: System, functional: str) -> bool:
    return system.periodic and functional == "lda" and not system.ecp and set(system.symbols) <= {"H", "He"}


def has_shared_mesh(system: System, functional: str) -> bool:
    """Whether the ranks of a team work on the mean field together."""
    return has_periodic_lda(system, functional) and system.n_up == system.n_down and is_large(system.mol)


def hamiltonian_of(
    system: System, functional: str, kpoint: np.ndarray, team: Team | None = None
) -> tuple[ScfModel, np.ndarray]:
    """The Hamiltonian with all atoms inside the cell, and the phases that move coefficients back out."""
    spins = 1 if system.n_up == system.n_down else 2
    if system.lattice is None:
        return molecular_model(system.mol, functional, spins), np.ones(system.mol.nao)
    shifts = np.floor(system.positions @ np.linalg.inv(system.lattice)) @ system.lattice
    phases, is_own = _bloch_phases(system, shifts, kpoint), has_periodic_lda(system, functional)
    team = team if team and has_shared_mesh(system, functional) else Team()
    latest = _LATEST_LDA.get(system) if is_own else None
    if latest and np.array_equal(latest.kpoint, kpoint) and latest.team.size == team.size:
        return latest, phases
    del latest
    _LATEST_LDA.pop(system, None)
    cell = system.mol.set_geom_(system.positions - shifts, unit="bohr", inplace=False)
    if is_own:
        return _LATEST_LDA.setdefault(system, PeriodicLda(cell, kpoint, spins, team)), phases
    return PyscfModel(cell, functional, kpoint, spins), phases


def _bloch_phases(system: System, shifts: np.ndarray, kpoint: np.ndarray) -> np.ndarray:
    """Factors (n_ao,) on the coefficients that preserve an orbital when atoms move by lattice vectors."""
    if not kpoint.any():
        return np.ones(system.mol.nao)
    ranges = system.mol.aoslice_by_atom()
    return np.repeat(np.exp(1j * shifts @ kpoint), ranges[:, 3] - ranges[:, 2])


def _followed(previous: MeanField, system: System, kpoint: np.ndarray) -> np.ndarray:
    """The previous orbitals, allowing for atoms that have since been wrapped across the cell."""
    if system.cell is None or previous.scaled_positions is None:
        return previous.orbitals
    jumps = lattice_jumps(system.positions - previous.scaled_positions @ system.cell, system.lattice)
    return previous.orbitals * _bloch_phases(system, jumps, kpoint)[:, None]


def _orthonormal_basis(overlap: np.ndarray, dropped: int | None) -> np.ndarray:
    """Canonical orthogonalisation (n_ao, n_ao - dropped), without the most nearly dependent directions."""
    eigenvalues, directions = np.linalg.eigh(overlap)
    if dropped is None:
        dropped = int(np.sum(eigenvalues < _SMALLEST_OVERLAP_EIGENVALUE))
    elif eigenvalues[dropped] < 1e-3 * _SMALLEST_OVERLAP_EIGENVALUE:
        raise InputError(
            f"The basis has become linearly dependent since the first geometry (overlap eigenvalue "
            f"{eigenvalues[dropped]:.1e}): start afresh here, or choose a less diffuse basis"
        )
    return directions[:, dropped:] / np.sqrt(eigenvalues[dropped:])


def _orthonormalised(vectors: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Gram-Schmidt in order, so that the occupied orbitals keep their span."""
    return np.linalg.qr(vectors if np.iscomplexobj(span) else vectors.real)[0].astype(span.dtype)


def converge_filled(problem: ScfProblem, start: np.ndarray, functional: str) -> ScfSolution:
    tolerance = _HARTREE_FOCK_GRADIENT if functional == "hf" else _KOHN_SHAM_GRADIENT
    solution = problem.iterate(start, tolerance, _CYCLES // 2)
    # Slow progress at the very end comes from flat directions, such as turning an open p shell.
    acceptable = 30 * tolerance
    if not solution.residual < acceptable:
        nearly = solution.residual < 1e-3
        vectors = problem.minimise(solution.vectors if nearly else start, 5 * _CYCLES)
        solution = problem.iterate(vectors, acceptable, _CYCLES, shift=0.3)
    if not solution.residual < acceptable:
        raise InputError(
            f"The '{functional}' mean field did not converge, even by direct minimisation (orbital gradient "
            f"{solution.residual:.1e} Ha). Check the geometry, charge and spin, or try another mean_field"
        )
    return solution


def _converge_smeared(
    problem: ScfProblem, levels: np.ndarray, start: np.ndarray, functional: str
) -> ScfSolution:
    model, (count, *open_shell) = problem.model, problem.counts
    if isinstance(model, PeriodicLda) and is_large(model.cell) and not open_shell:
        solution = iterate_low_levels(
            model, problem.span, count, (levels, start), SMEARINGS[0], _FIELD_CHANGE, _CYCLES // 2
        )
        if solution.residual < _FIELD_CHANGE:
            return solution
    agreed = model.team.broadcast if isinstance(model, PeriodicLda) else float
    for temperature, damping in ((SMEARINGS[0], 1.0), (SMEARINGS[0], 0.3), (SMEARINGS[1], 0.3)):
        solution = problem.iterate_smeared(
            levels, start, temperature, _FIELD_CHANGE, _CYCLES, damping, agreed
        )
        if solution.residual < _FIELD_CHANGE:
            return solution
    raise InputError(
        f"The '{functional}' mean field did not converge, even with damping and more smearing (the potential "
        f"still changes by {solution.residual:.1e} Ha). Check the geometry, charge and spin, or try a twist"
    )


def _warn_of_open_shell(levels: np.ndarray, counts: tuple[int, ...]) -> None:
    if any(0 < n < len(levels) and abs(levels[n] - levels[n - 1]) < _DEGENERATE for n in counts):
        warnings.warn(
            "A degenerate shell is only partly filled at this twist. Its orbitals were chosen reproducibly, "
            "but the choice breaks the symmetry of forces and stress. Use a twist that closes the shell, "
            "such as twist='baldereschi', or average over twists",
            QMCWarning,
            stacklevel=3,
        )


def _warn_of_inversion(levels: np.ndarray, count: int) -> None:
    if (depth := levels[:count].max() - levels[count:].min(initial=np.inf)) > _INVERTED:
        warnings.warn(
            f"The mean field has an empty level {depth:.2g} Ha below a filled one, so the result may be far "
            "above the ground state. Try a larger basis or another mean_field",
            QMCWarning,
            stacklevel=3,
        )
