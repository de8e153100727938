"""A structure's Hamiltonian in its mean field's orbitals, with and without the frozen core."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyscf import lib
from pyscf.data import elements

from qmcforce import meanfield
from qmcforce.errors import InputError
from qmcforce.meanfield import MeanField
from qmcforce.meanfield.pyscf_model import atomic_density
from qmcforce.orbital.hamiltonian.integrals import AtomicIntegrals, cell_integrals, molecular_integrals
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian
from qmcforce.runtime.parallel import Team
from qmcforce.runtime.progress import Progress
from qmcforce.settings import Settings
from qmcforce.system import System
from qmcforce.system.twists import resolve_twists, twist_at

# In hartree. Orbitals that are closer can swap at any move, so the core would not be defined.
_LEAST_CORE_GAP = 0.01


class Recipe(NamedTuple):
    """All that decides the Hamiltonian, besides the system."""

    functional: str
    core: int
    threshold: float
    twist: tuple[float, ...]

    @classmethod
    def from_settings(cls, system: System, settings: Settings) -> Recipe:
        twist, *others = resolve_twists(system, settings)
        if others or np.abs(np.sin(2 * np.pi * np.array(twist.fractional))).max() > 1e-9:
            raise InputError(
                f"method={settings.method!r} has real orbitals, so it takes one twist, whose fractions are "
                "0 or 1/2. Use a real-space method for other twists and for grids"
            )
        if system.periodic and not settings.is_usual_threshold:
            raise InputError("cholesky_threshold has no use in a cell, whose integrals are density-fitted")
        core = settings.frozen_core
        if core is None:
            core = min(elements.chemcore(system.mol), system.n_down, system.n_up - 1)
        active_electrons((system.n_up, system.n_down), core)
        return cls(settings.mean_field, core, settings.cholesky_threshold, twist.fractional)


def active_electrons(electrons: tuple[int, int], core: int) -> tuple[int, int]:
    n_up, n_down = electrons
    if core > n_down or core == n_up:
        raise InputError(
            f"frozen_core={core} is too large: there are {n_down} doubly occupied orbitals outside any "
            "pseudopotential, and an electron must be left"
        )
    return n_up - core, n_down - core


class FockModel:
    """A `ScfModel` for Hartree-Fock, from the same vectors that the many-body method will use."""

    def __init__(self, hamiltonian: OrbitalHamiltonian, overlap: np.ndarray, guess: np.ndarray) -> None:
        """`guess` is a density matrix for one spin."""
        self._hamiltonian, self.overlap, self._guess = hamiltonian, overlap, guess

    def first_field(self) -> np.ndarray:
        occupations, orbitals = np.linalg.eigh(self._guess)
        kept = occupations > 1e-9
        return self.field(orbitals[:, kept], np.tile(occupations[kept], (len(self._hamiltonian.counts), 1)))[
            0
        ]

    def field(self, orbitals: np.ndarray, occupations: np.ndarray) -> tuple[np.ndarray, float]:
        determinant = [orbitals * np.sqrt(own) for own in occupations]
        focks = self._hamiltonian.focks(determinant)
        return focks, self._hamiltonian.energy_of(determinant, focks)

    def fock(self, field: np.ndarray) -> np.ndarray:
        return field

    def screen(self, change: np.ndarray) -> np.ndarray:
        return 0.5 * change


@dataclass(frozen=True, eq=False)
class ActiveSpace:
    system: System
    recipe: Recipe
    field: MeanField
    whole: OrbitalHamiltonian  # in the field's orbitals
    hamiltonian: OrbitalHamiltonian  # the same, without the core
    pivots: list[int]
    factor: np.ndarray  # K, the vectors at the pivots: (P|μν) = Σ_g K_Pg L_gμν

    @classmethod
    def build(
        cls,
        system: System,
        recipe: Recipe,
        previous: MeanField | None = None,
        team: Team | None = None,
        progress: Progress | None = None,
        pivots: Sequence[int] | None = None,
    ) -> ActiveSpace:
        """`previous` and `pivots` are those of a nearby geometry. All ranks get the same orbitals."""
        progress, kpoint = progress or Progress(), twist_at(system, recipe.twist).kpoint
        progress.phase("integrals")
        # As for the mean field, PySCF repeats exactly only on one thread.
        with lib.with_omp_threads(1):
            if system.periodic:
                atomic = cell_integrals(system, kpoint)
            else:
                atomic = molecular_integrals(system, recipe.threshold, pivots, progress.update)
        progress.phase("mean field")
        field = (team or Team()).on_root(lambda: _mean_field(system, recipe, atomic, kpoint, previous))
        check_core(field.levels, recipe.core)
        whole = atomic.hamiltonian.rotated(field.orbitals)
        rows, columns = (own[atomic.pivots] for own in np.tril_indices(len(atomic.overlap)))
        factor = atomic.hamiltonian.vectors[:, rows, columns].T
        return cls(system, recipe, field, whole, whole.without_core(recipe.core), atomic.pivots, factor)

    @property
    def frame(self) -> np.ndarray:
        """The active orbitals in Löwdin's orthonormal basis, which moves with the nuclei."""
        sizes, axes = np.linalg.eigh(self.field.overlap)
        root = (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
        return root @ self.field.orbitals[:, self.recipe.core :]


def _mean_field(
    system: System, recipe: Recipe, atomic: AtomicIntegrals, kpoint: np.ndarray, previous: MeanField | None
) -> MeanField:
    model = None
    if recipe.functional == "hf":
        model = FockModel(atomic.hamiltonian, atomic.overlap, atomic_density(system.mol, atomic.overlap))
    field = meanfield.solve(system, recipe.functional, kpoint, previous, model=model)
    return field.made_real(system.n_up, system.n_down)


def check_core(levels: np.ndarray, core: int) -> None:
    if core and abs(gap := levels[core] - levels[core - 1]) < _LEAST_CORE_GAP:
        raise InputError(
            f"frozen_core={core} divides a shell: the last frozen orbital and the first active one are only "
            f"{abs(gap):.1e} Ha apart. Freeze all of that shell, or none of it"
        )
