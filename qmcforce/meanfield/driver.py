"""Choose the way to converge a mean field, and retry where that fails."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import lib

from qmcforce.errors import InputError, QMCWarning
from qmcforce.meanfield.low_levels import iterate_low_levels
from qmcforce.meanfield.mesh_potential import MeshPotential
from qmcforce.meanfield.models import bloch_phases, hamiltonians_of, has_shared_mesh, orthonormal_bases
from qmcforce.meanfield.periodic_dft import PeriodicDft, is_large
from qmcforce.meanfield.result import MeanField
from qmcforce.meanfield.scf import ScfModel, ScfProblem, ScfSolution
from qmcforce.meanfield.tiling import Tiling
from qmcforce.meanfield.unrestricted import Channel, FilledProblem, MeshProblem
from qmcforce.runtime.parallel import Team
from qmcforce.structure.images import duals_of, lattice_jumps
from qmcforce.system import System
from qmcforce.system.twists import spin_kpoints

_HARTREE_FOCK_GRADIENT = 1e-8
_KOHN_SHAM_GRADIENT = 1e-5
_FIELD_CHANGE = 2e-5
SMEARINGS = (0.005, 0.02)  # in hartree: the usual one, and the last resort
_ATTEMPTS = ((SMEARINGS[0], 1.0), (SMEARINGS[0], 0.3), (SMEARINGS[1], 0.3))  # with their damping
_DEGENERATE = 1e-3  # hartree; integration grids split a shell by up to about this much
_INVERTED = 0.1  # hartree; a density functional can invert a degenerate shell by less
_CYCLES = 60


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
        tiled = None
        if model is None and has_shared_mesh(system, functional):
            tiled = (team or Team()).on_root(
                lambda: _from_primitive_cell(system, functional, kpoint, previous)
            )
        if tiled is not None and not _is_partly_filled(
            [own.levels for own in tiled.by_spin()], (system.n_up, system.n_down)
        ):
            return tiled
        models = (
            [(model, np.ones(system.mol.nao))] if model else hamiltonians_of(system, functional, kpoint, team)
        )
        return _from_whole_cell(system, functional, kpoint, previous or tiled, models)


def _from_whole_cell(
    system: System,
    functional: str,
    kpoint: np.ndarray,
    previous: MeanField | None,
    hamiltonians: Sequence[tuple[ScfModel, np.ndarray]],
) -> MeanField:
    models, phases = zip(*[hamiltonians[0], hamiltonians[-1]][: 1 + system.is_unrestricted], strict=True)
    spans = _spans(system, [own.overlap for own in models], previous)
    starts = []
    for model, span, own, old, k in zip(
        models,
        spans,
        phases,
        previous.by_spin() if previous else (),
        spin_kpoints(system, kpoint),
        strict=False,
    ):
        carried = _followed(old, system, k) * own.conj()[:, None]
        starts.append((old.levels, _orthonormalised(span.conj().T @ model.overlap @ carried, span)))
    if system.is_unrestricted:
        solutions = _converge_unrestricted(
            system, functional, models, spans, starts if len(starts) == 2 else []
        )
    else:
        solutions = [_converge_restricted(system, functional, models[0], spans[0], starts)]
    return MeanField.joined(
        [
            _result(system, span, solution, model.overlap, own)
            for model, span, own, solution in zip(models, spans, phases, solutions, strict=True)
        ]
    )


def _from_primitive_cell(
    system: System, functional: str, kpoint: np.ndarray, previous: MeanField | None
) -> MeanField | None:
    """None if there is no smaller cell, or its k-points do not converge."""
    if (tiling := Tiling.of(system)) is None:
        return None
    potential = MeshPotential(tiling.cell, tiling.lattice, functional)
    kpoints, by_spin = spin_kpoints(system, kpoint)[: 1 + system.is_unrestricted], []
    for twist in kpoints:
        models = [PeriodicDft(potential, twist + own, 1) for own in tiling.folded]
        by_spin.append([Channel(own, *orthonormal_bases([own.overlap], None)) for own in models])
    problem = MeshProblem(by_spin, (system.n_up, system.n_down)[: len(kpoints)])
    if (
        solved := _converge_channels(problem, potential.first_field(len(kpoints), tiling.moments))[0]
    ) is None:
        return None
    energy, fields = len(tiling.folded) * problem.field(solved)[1], []
    overlaps = [
        tiling.unfolded(k, [own.model.overlap for own in spin])
        for k, spin in zip(kpoints, by_spin, strict=True)
    ]
    spans = _spans(system, overlaps, previous)
    if spans[0].shape[1] != sum(own.span.shape[1] for own in by_spin[0]):
        return None
    for twist, channels, own, overlap, span in zip(kpoints, by_spin, solved, overlaps, spans, strict=True):
        duals = [
            model.overlap @ basis @ vectors
            for (model, basis), (_, vectors) in zip(channels, own, strict=True)
        ]
        focks = [(dual * levels) @ dual.conj().T for dual, (levels, _) in zip(duals, own, strict=True)]
        # Diagonalised again, since the Bloch functions are complex even where the supercell is real.
        levels, vectors = np.linalg.eigh(span.conj().T @ tiling.unfolded(twist, focks) @ span)
        fields.append(
            _result(system, span, ScfSolution(vectors, levels, energy, 0.0), overlap, np.ones(len(span)))
        )
    return MeanField.joined(fields)


def _spans(system: System, overlaps: list[np.ndarray], previous: MeanField | None) -> list[np.ndarray]:
    spans = orthonormal_bases(overlaps, None if previous is None else previous.dropped)
    if (size := spans[0].shape[1]) < system.n_up:
        raise InputError(
            f"The basis is so nearly dependent here that only {size} orbitals remain for "
            f"{system.n_up} electrons of one spin: check the geometry, or choose a less diffuse basis"
        )
    return spans


def _result(
    system: System, span: np.ndarray, solution: ScfSolution, overlap: np.ndarray, phases: np.ndarray
) -> MeanField:
    return MeanField(
        orbitals=np.ascontiguousarray(phases[:, None] * (span @ solution.vectors)),
        levels=solution.levels,
        overlap=np.ascontiguousarray(phases[:, None] * overlap * phases.conj()),
        energy=solution.energy,
        dropped=span.shape[0] - span.shape[1],
        scaled_positions=None if system.cell is None else system.positions @ duals_of(system.cell).T,
    )


def _followed(previous: MeanField, system: System, kpoint: np.ndarray) -> np.ndarray:
    """The previous orbitals, allowing for atoms that have since been wrapped across the cell."""
    if system.cell is None or previous.scaled_positions is None:
        return previous.orbitals
    jumps = lattice_jumps(system.positions - previous.scaled_positions @ system.cell, system.lattice)
    return previous.orbitals * bloch_phases(system, jumps, kpoint)[:, None]


def _converge_restricted(
    system: System,
    functional: str,
    model: ScfModel,
    span: np.ndarray,
    starts: list[tuple[np.ndarray, np.ndarray]],
) -> ScfSolution:
    problem = ScfProblem(model, span, system.n_up, system.n_down)
    levels, vectors = starts[0] if starts else problem.first_orbitals()
    if system.periodic and functional != "hf":
        solution = _converge_smeared(problem, levels, vectors, functional)
        levels = solution.levels
    else:
        solution = converge_filled(problem, vectors, functional)
    if system.periodic:
        # Exchange splits a partly filled shell, so Hartree-Fock is judged by its starting levels.
        _warn_of_open_shell([levels] * len(problem.counts), problem.counts)
    elif system.n_up == system.n_down:
        _warn_of_inversion(solution.levels, system.n_up)
    return solution


def _converge_unrestricted(
    system: System,
    functional: str,
    models: Sequence[Any],
    spans: list[np.ndarray],
    starts: list[tuple[np.ndarray, np.ndarray]],
) -> list[ScfSolution]:
    counts, moments = (system.n_up, system.n_down), system.moments or ()
    if isinstance(models[0], PeriodicDft):
        problem = MeshProblem([[Channel(*own)] for own in zip(models, spans, strict=True)], counts)
        if starts:
            field = problem.field([[own] for own in starts], SMEARINGS[0])[0]
        else:
            field = problem.potential.first_field(2, moments)
        solved, residual = _converge_channels(problem, field)
        if solved is None:
            raise _unconverged(functional, residual)
        _warn_of_open_shell([own[0][0] for own in solved], counts)
        energy = problem.field(solved)[1]
        return [ScfSolution(vectors, levels, energy, residual) for ((levels, vectors),) in solved]
    filled = FilledProblem(models[0], spans[0], counts)
    first = np.array([own for _, own in starts]) if starts else filled.first_vectors(system.mol, moments)
    tolerance = _HARTREE_FOCK_GRADIENT if functional == "hf" else _KOHN_SHAM_GRADIENT
    for shift in (0.1, 1.0):
        vectors, levels, energy, residual = filled.iterate(first, tolerance, 2 * _CYCLES, shift)
        if residual < 30 * tolerance:
            return [ScfSolution(*own, energy, residual) for own in zip(vectors, levels, strict=True)]
    raise InputError(
        f"The unrestricted '{functional}' mean field did not converge (orbital gradient {residual:.1e} Ha). "
        "Check the geometry, charge and moments, or try another mean_field"
    )


def _converge_channels(problem: MeshProblem, field: np.ndarray) -> tuple[Any, float]:
    """What `iterate` gives, with None for the orbitals if it fails."""
    for temperature, damping in _ATTEMPTS:
        solved, residual = problem.iterate(field, temperature, _FIELD_CHANGE, _CYCLES, damping)
        if residual < _FIELD_CHANGE:
            return solved, residual
    return None, residual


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
    if isinstance(model, PeriodicDft) and is_large(model.cell) and not open_shell:
        solution = iterate_low_levels(
            model, problem.span, count, (levels, start), SMEARINGS[0], _FIELD_CHANGE, _CYCLES // 2
        )
        if solution.residual < _FIELD_CHANGE:
            return solution
    agreed = model.team.broadcast if isinstance(model, PeriodicDft) else float
    for temperature, damping in _ATTEMPTS:
        solution = problem.iterate_smeared(
            levels, start, temperature, _FIELD_CHANGE, _CYCLES, damping, agreed
        )
        if solution.residual < _FIELD_CHANGE:
            return solution
    raise _unconverged(functional, solution.residual)


def _unconverged(functional: str, residual: float) -> InputError:
    return InputError(
        f"The '{functional}' mean field did not converge, even with damping and more smearing (the potential "
        f"still changes by {residual:.1e} Ha). Check the geometry, charge and spin, or try a twist"
    )


def _is_partly_filled(by_spin: Sequence[np.ndarray], counts: Sequence[int]) -> bool:
    pairs = zip(by_spin, counts, strict=False)
    return any(0 < n < len(levels) and abs(levels[n] - levels[n - 1]) < _DEGENERATE for levels, n in pairs)


def _warn_of_open_shell(by_spin: Sequence[np.ndarray], counts: Sequence[int]) -> None:
    if _is_partly_filled(by_spin, counts):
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
