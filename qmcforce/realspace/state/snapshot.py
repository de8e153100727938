"""A wavefunction and its walkers at one geometry, and how they are carried to the next."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from qmcforce.meanfield import MeanField
from qmcforce.meanfield.models import bloch_phases
from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.footing import Footing
from qmcforce.realspace.optimize.gradient import Curvature
from qmcforce.realspace.optimize.record import OptimisationRecord
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.realspace.sampling.warp import warp_fractions
from qmcforce.runtime.parallel import Team
from qmcforce.settings import Settings
from qmcforce.structure.images import deformation_of, lattice_jumps
from qmcforce.system import System, imported_tables
from qmcforce.system.twists import spin_kpoints, twist_at
from qmcforce.wavefunctions.forms.frames import symmetric_form

# Beyond these, in bohr and in strain, the old orbitals and walkers are no guide.
_LARGEST_MOVE, _LARGEST_STRAIN = 0.8, 0.15
# A cell's frozen orbitals are solved anew, and its Jastrow factor suits any arrangement of the atoms.
_LARGEST_MOVE_WITH_FROZEN_ORBITALS = 1.6
# A coordinate this large, in bohr, is rounded to 1e-5.
_RUNAWAY = 1e11


def twist_setting(settings: Settings) -> str:
    if not settings.twists:
        return str(settings.twist or (0.0, 0.0, 0.0))
    return f"grid {settings.twists}" + (" grand-canonical" if settings.is_grand_canonical else "")


@dataclass(frozen=True, eq=False)
class Snapshot:
    identity: dict[str, Any]
    mean_field: str
    twist_setting: str  # how the twists were asked for
    ansatz: str  # likewise the form of Φ
    positions: np.ndarray
    cell: np.ndarray | None
    parameters: Parameters
    ensembles: list[Ensemble]  # none if it was imported and has not been sampled yet
    optimisation: OptimisationRecord
    curvature: Curvature | None
    is_sound: bool = True  # False for stored walkers that were never wrapped, and have lost their digits
    footing: Footing | None = None  # only where the optimiser has followed the nuclei
    projected: Sequence[Ensemble] = ()  # for each twist, after a projection
    lower: Sequence[Snapshot] = ()  # if this is an excited state, those below it
    gaps: Sequence[float] = ()  # in hartree, how far below those lie
    stiffness: float = 1.0  # its penalties, over the usual ones for those gaps

    @property
    def has_imported_orbitals(self) -> bool:
        """Whether Φ descends from another program's, so that no mean field could replace it."""
        return imported_tables(self.identity) is not None and not self.parameters.orbitals[0].untouched

    def system(self) -> System:
        return System.from_identity(self.identity, self.positions, self.cell)

    def is_at(self, system: System) -> bool:
        same_cell = self.cell is None or np.allclose(self.cell, np.asarray(system.cell), rtol=0, atol=1e-12)
        return same_cell and np.allclose(self.positions, system.positions, rtol=0, atol=1e-12)

    def cell_is_near(self, system: System) -> bool:
        return bool(np.abs(self._deformation(system) - np.eye(3)).max() < _LARGEST_STRAIN)

    def is_near(self, system: System) -> bool:
        is_frozen = self.cell is not None and all(own.untouched for own in self.parameters.orbitals)
        limit = _LARGEST_MOVE_WITH_FROZEN_ORBITALS if is_frozen else _LARGEST_MOVE
        return self.cell_is_near(system) and self._displacements(system).max() < limit

    def distance(self, system: System) -> float:
        """The largest move of an atom or a cell vector, less a common shift and jumps across the cell."""
        change = np.zeros((1, 3)) if self.cell is None else np.asarray(system.cell) - self.cell
        return float(max(self._displacements(system).max(), np.linalg.norm(change, axis=1).max()))

    def warped_ensembles(self, model: Model, projected: bool = False) -> list[Ensemble]:
        """Copies of the walkers, strained with the cell and moved with their nearest nuclei."""
        deformation, moves = self._deformation(model.system), self._moves(model.system)[0]
        ensembles = []
        for ensemble in self.projected if projected else self.ensembles:
            electrons = ensemble.electrons @ deformation
            electrons += (
                warp_fractions(model.lattice, self.positions @ deformation, model.system.charges, electrons)
                @ moves
            )
            ensembles.append(dataclasses.replace(ensemble, electrons=electrons))
        return ensembles

    def carried_orbitals(self, old: Orbitals, new: MeanField, system: System) -> Orbitals:
        orbitals = Orbitals(old.twist, old.weight, new, electrons=old.electrons)
        if old.untouched or old.form is None:
            return orbitals
        transport = self.transport(old, new, system)
        return orbitals.with_form(old.form.carried(old.mean_field.levels, new.levels, transport))

    def transport(self, old: Orbitals, new: MeanField, system: System) -> np.ndarray:
        """The old mean field's orbitals in terms of the new one's, with Löwdin's functions as the link."""
        blocks = [
            symmetric_form(after.orbitals, after.overlap).conj().T
            @ (phases[:, None] * symmetric_form(before.orbitals, before.overlap))
            for before, after, phases in self._by_spin(old, new, system)
        ]
        return scipy.linalg.block_diag(*blocks)

    def at_fixed_coefficients(self, old: Orbitals, new: MeanField, system: System) -> list[np.ndarray]:
        """As `transport`, and the way back, with the basis functions themselves as the link."""
        blocks = [
            (
                after.orbitals.conj().T @ after.overlap @ (phases[:, None] * before.orbitals),
                before.orbitals.conj().T @ before.overlap @ (phases.conj()[:, None] * after.orbitals),
            )
            for before, after, phases in self._by_spin(old, new, system)
        ]
        return [scipy.linalg.block_diag(*own) for own in zip(*blocks, strict=True)]

    def wrapping_phases(self, system: System, twist: tuple[float, ...]) -> list[np.ndarray]:
        """For each spin.

        An atom that was wrapped across the cell takes its functions' Bloch phase with it.
        """
        kpoints = spin_kpoints(system, twist_at(system, twist).kpoint)
        return [bloch_phases(system, self._moves(system)[1], own) for own in kpoints]

    def _by_spin(
        self, old: Orbitals, new: MeanField, system: System
    ) -> Iterator[tuple[MeanField, MeanField, np.ndarray]]:
        return zip(
            old.mean_field.by_spin(), new.by_spin(), self.wrapping_phases(system, old.twist), strict=False
        )

    def _displacements(self, system: System) -> np.ndarray:
        moves = self._moves(system)[0]
        return np.linalg.norm(moves - moves.mean(axis=0), axis=1)

    def _deformation(self, system: System) -> np.ndarray:
        return (
            np.eye(3) if self.cell is None or system.cell is None else deformation_of(self.cell, system.cell)
        )

    def _moves(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """What is left of each atom's move after the strain: a short part, and a lattice vector."""
        moves = system.positions - self.positions @ self._deformation(system)
        jumps = lattice_jumps(moves, system.lattice)
        return moves - jumps, jumps

    def to_tree(self, team: Team) -> dict[str, Any]:
        excited = {
            "lower": [own.to_tree(team) for own in self.lower],
            "gaps": np.array(self.gaps),
            "stiffness": self.stiffness,
        }
        return {
            "identity": self.identity,
            "mean_field": self.mean_field,
            "twist_setting": self.twist_setting,
            "ansatz": self.ansatz,
            "positions": self.positions,
            "cell": self.cell,
            "parameters": self.parameters.to_tree(),
            "ensembles": [ensemble.to_tree(team) for ensemble in self.ensembles],
            "optimisation": self.optimisation.to_tree(),
            "curvature": self.curvature and self.curvature.to_tree(),
            "is_sound": self.is_sound,
            "footing": self.footing and self.footing.to_tree(),
            "projected": [ensemble.to_tree(team) for ensemble in self.projected],
        } | (excited if self.lower else {})

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any], team: Team, threads: int) -> Snapshot:
        return cls(
            identity=tree["identity"],
            mean_field=tree["mean_field"],
            twist_setting=tree["twist_setting"],
            ansatz=tree.get("ansatz", "sd"),
            positions=tree["positions"],
            cell=tree["cell"],
            parameters=Parameters.from_tree(tree["parameters"]),
            ensembles=[Ensemble.from_tree(stored, team, threads) for stored in tree["ensembles"]],
            optimisation=OptimisationRecord.from_tree(tree["optimisation"]),
            curvature=tree["curvature"] and Curvature.from_tree(tree["curvature"]),
            is_sound=tree.get("is_sound", True)
            and all((np.abs(stored["electrons"]) < _RUNAWAY).all() for stored in tree["ensembles"]),
            footing=Footing.from_tree(tree["footing"]) if tree.get("footing") else None,
            projected=[Ensemble.from_tree(stored, team, threads) for stored in tree.get("projected", ())],
            lower=[cls.from_tree(stored, team, threads) for stored in tree.get("lower", ())],
            gaps=tuple(map(float, tree.get("gaps", ()))),
            stiffness=tree.get("stiffness", 1.0),
        )
