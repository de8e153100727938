"""Which trial state the settings ask for, and how it and its walkers follow a change of basis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qmcforce.errors import InputError
from qmcforce.orbital.afqmc.trials.base import TrialState
from qmcforce.orbital.afqmc.trials.casscf import CasShape, solve_casscf
from qmcforce.orbital.afqmc.trials.determinant import (
    DeterminantTrial,
    UnrestrictedTrial,
    unrestricted_orbitals,
)
from qmcforce.orbital.afqmc.trials.expansion import ExpansionTrial
from qmcforce.orbital.hamiltonian.operator import OrbitalHamiltonian
from qmcforce.runtime.parallel import Team
from qmcforce.settings import Settings

# The cosine of the largest angle between two trials' filled orbitals over which walkers are carried.
_LEAST_OVERLAP = 0.8


class TrialChoice(NamedTuple):
    name: str
    shape: CasShape | None

    @classmethod
    def from_settings(cls, settings: Settings, size: int, electrons: tuple[int, int]) -> TrialChoice:
        """For a Hamiltonian with so many orbitals and electrons."""
        spin = electrons[0] - electrons[1]
        if settings.trial == "rhf" and spin:
            raise InputError(f"trial='rhf' needs a closed shell, and the spin is {spin}: use 'rohf' or 'uhf'")
        if settings.active_space is None:
            name = settings.trial or ("uhf" if spin else "rhf")
            return cls("rhf" if name == "rohf" and not spin else name, None)
        (count, orbitals), total = settings.active_space, sum(electrons)
        if not spin <= count <= total or (total - count) % 2:
            raise InputError(
                f"active_space cannot have {count} electrons: it needs an "
                f"{'odd' if total % 2 else 'even'} number from {spin or 2} to {total}, all outside the core"
            )
        shape = CasShape.of((count, orbitals), electrons)
        if not shape.electrons[0] <= orbitals <= size - shape.inactive:
            raise InputError(
                f"active_space cannot have {orbitals} orbitals: with {count} electrons it needs from "
                f"{shape.electrons[0]} to {size - shape.inactive}"
            )
        return cls("casscf", shape)

    def make(
        self, hamiltonian: OrbitalHamiltonian, team: Team, start: np.ndarray | None = None
    ) -> TrialState:
        """`start` is the `spin_bases` of a trial like it. All ranks get the same state."""
        if (shape := self.shape) is not None:
            state = team.on_root(
                lambda: solve_casscf(hamiltonian, shape, None if start is None else start[0])
            )
            return ExpansionTrial(hamiltonian, shape, state)
        if self.name == "uhf":
            return UnrestrictedTrial(
                hamiltonian, team.on_root(lambda: unrestricted_orbitals(hamiltonian, start))
            )
        return DeterminantTrial(hamiltonian)


def spin_bases(trial: TrialState) -> np.ndarray:
    """(spins, N, N): the orbitals in which walkers are written, in those that the trial was made from."""
    return trial.basis @ trial.orbitals


def rewritten(walkers: np.ndarray, bases: np.ndarray, trial: TrialState) -> np.ndarray | None:
    """Walkers that were written in `bases`, in this trial's. None if those are too different."""
    parts = []
    for own, turn in zip(
        np.split(walkers, trial.edges[1:-1], axis=1), bases.mT @ spin_bases(trial), strict=True
    ):
        n, turned = own.shape[1], own @ turn
        if np.linalg.svdvals(turn[:n, :n]).min(initial=1) < _LEAST_OVERLAP:
            return None
        parts.append(np.linalg.solve(turned[:, :, :n], turned))
        parts[-1][:, :, :n] = np.eye(n)
    return np.concatenate(parts, axis=1)
