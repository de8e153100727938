"""Forces from a cheap reference at every step and bead, and their difference from the dear ones at a few.

The difference acts as an impulse every few steps, on the ring's lowest modes.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from ase import Atoms, units

from qmcforce.dynamics._barostat import Load
from qmcforce.dynamics._beads import Beads, mean_over_beads
from qmcforce.dynamics._checks import count
from qmcforce.dynamics._evaluation import calculator_of
from qmcforce.dynamics._noise import NoiseFinder, Results, joint_covariances
from qmcforce.dynamics._reaching import SavedState, providers
from qmcforce.dynamics._ring import embedding
from qmcforce.errors import InputError

_ADDITIVE = ("energy", "forces", "stress")
_HEAT = "electronic_heat"
# Impulses resonate with a vibration when they come every half period, at a phase of π.
_RESONANT_PHASE = 0.7 * math.pi
_FEWEST_STEPS_FOR_FREQUENCY = 10


def split_forces(
    atoms: Atoms,
    reference: Any,
    qmc_every: int,
    beads: int | None,
    contracted: int | None,
    finder: NoiseFinder,
) -> SplitForces | None:
    """None without a reference. Classical nuclei have no `beads`, and keep their calculator as it is."""
    every = count("qmc_every", qmc_every, least=1)
    contracted = beads or 1 if contracted is None else count("contracted_beads", contracted, least=1)
    if contracted > (beads or 1):
        raise InputError(f"contracted_beads={contracted} is more than the ring's {beads} beads")
    if reference is None:
        if every > 1 or contracted < (beads or 1):
            name = "qmc_every" if every > 1 else "contracted_beads"
            raise InputError(f"{name} needs a reference to supply the other forces, such as reference='lda'")
        return None
    reference, is_classical = resolved_reference(reference, atoms), beads is None
    return SplitForces(
        Beads(atoms, atoms.calc, contracted, finder, is_classical),
        Beads(atoms, reference, beads or 1, finder, is_classical),
        Beads(atoms, reference, contracted, finder) if contracted < (beads or 1) else None,
        every,
        atoms.get_masses(),
    )


def resolved_reference(reference: Any, atoms: Atoms) -> Any:
    calculator = calculator_of(atoms)
    if isinstance(reference, str) and reference.lower() == "lda":
        found = providers(calculator, lambda own: hasattr(type(own), "_lda_reference"))
        if not found or not found[0].sees_same_atoms:
            raise InputError(
                "reference='lda' is the LDA of a QMC calculator, and the atoms as a whole have none"
            )
        return found[0].calculator._lda_reference(atoms)
    if isinstance(reference, type) or not hasattr(reference, "get_forces") or isinstance(reference, Atoms):
        raise InputError(f"reference must be 'lda' or an ASE calculator, not {reference!r}")
    if reference is calculator:
        raise InputError("the reference must be another calculator than the atoms' own")
    return reference


class SplitForces:
    """After `evaluate`, the beads get `kick_forces`, whose noise is `kick_covariances` in `embedding`."""

    def __init__(
        self, dear: Beads, cheap: Beads, cheap_contracted: Beads | None, every: int, masses: np.ndarray
    ) -> None:
        self.dear, self._cheap, self._cheap_contracted, self.every = dear, cheap, cheap_contracted, every
        self._root_masses = np.sqrt(masses)[:, None]
        self.embedding = embedding(len(cheap.calculators), len(dear.calculators))
        self._weight = len(cheap.calculators) / len(dear.calculators)
        self._age = 0  # of the differences, in steps
        self._differences: list[Results] = []  # the dear results, less the reference in what adds up
        self._references: list[Results] = []
        self._positions = np.zeros(0)
        self._stiffness = np.zeros(3)  # the steps seen, and their sums of ω⁴ and of ω² times a squared move

    @property
    def calculators(self) -> list[Any]:
        sets = self.dear, self._cheap, self._cheap_contracted
        return list({id(own): own for beads in sets if beads for own in beads.distinct_calculators}.values())

    def evaluate(
        self, positions: np.ndarray, cell: np.ndarray, step: int, periodic: bool, with_stress: bool
    ) -> tuple[Results, list[Results]]:
        """The results of the whole and of each bead. Between impulses they hold the last difference.

        The reference is always asked for the stress of a cell, and the dear calculators only `with_stress`.
        """
        references = self._reference_at(self._cheap, positions, cell, periodic)
        if step % self.every == 0 or not self._differences:
            short = self._contracted(positions)
            less = (
                self._reference_at(self._cheap_contracted, short, cell, periodic)
                if self._cheap_contracted
                else references
            )
            self._differences = [
                own
                | {name: own[name] - other[name] for name in _ADDITIVE if name in own and name in other}
                | _heat(own)
                for own, other in zip(self.dear.evaluate(short, cell, with_stress), less, strict=True)
            ]
        self._watch(positions, references)
        self._age, self._references, self._positions = step % self.every, references, positions.copy()
        return self._results()

    @property
    def is_fresh(self) -> bool:
        """Whether the dear calculators were asked at this step."""
        return self._age == 0

    @property
    def kick_forces(self) -> np.ndarray:
        forces = np.array([own["forces"] for own in self._references])
        return forces if self._age else forces + self.every * self._spread("forces")

    @property
    def kick_covariances(self) -> np.ndarray | None:
        if self._age or any(own.get("forces_covariance") is None for own in self._differences):
            return None
        return (
            self._weight * self.every**2 * np.array([own["forces_covariance"] for own in self._differences])
        )

    @property
    def has_stress(self) -> bool:
        return "stress" in self._references[0] and "stress" in self._differences[0]

    def load(self, offsets: np.ndarray) -> Load:
        """What a barostat feels, for beads at these offsets from their centroid."""
        stress, covariances = np.mean([own["stress"] for own in self._references], axis=0), None
        if self.is_fresh:
            stress += self.every * np.mean([own["stress"] for own in self._differences], axis=0)
            if (covariances := joint_covariances(self._differences)) is not None:
                covariances *= self._weight * self.every**2
        return Load(self.kick_forces, offsets, stress, covariances, self._contracted(offsets))

    def resonance(self, timestep: float) -> str | None:
        """What to tell the user, if the impulses come near half the period of the stiffest motion."""
        steps, fourth, second = self._stiffness
        if self.every == 1 or steps < _FEWEST_STEPS_FOR_FREQUENCY or second <= 0:
            return None
        frequency = math.sqrt(fourth / second)
        if frequency * self.every * timestep < _RESONANT_PHASE:
            return None
        return (
            f"QMC's impulses come every {self.every * timestep / units.fs:.2g} fs, which can resonate with a "
            f"vibration of period {2 * math.pi / frequency / units.fs:.2g} fs and heat it: "
            f"lower qmc_every to {max(1, int(_RESONANT_PHASE / (frequency * timestep)))} or less"
        )

    def get_state(self) -> SavedState:
        return {
            "age": self._age,
            "differences": self._differences,
            "references": self._references,
            "positions": self._positions,
            "stiffness": self._stiffness,
        }

    def set_state(self, state: SavedState) -> None:
        self._age, self._positions, self._stiffness = (
            int(state["age"]),
            state["positions"],
            state["stiffness"],
        )
        self._differences, self._references = list(state["differences"]), list(state["references"])

    @staticmethod
    def _reference_at(beads: Beads, positions: np.ndarray, cell: np.ndarray, periodic: bool) -> list[Results]:
        found = beads.evaluate(positions, cell, with_stress=periodic)
        if np.any(found[0].get("forces_error", 0)) or np.any(found[0].get("forces_covariance", 0)):
            raise InputError(
                "the reference's forces are noisy, which would heat the run: choose an exact one"
            )
        return [{name: own[name] for name in _ADDITIVE if name in own} for own in found]

    def _contracted(self, ring: np.ndarray) -> np.ndarray:
        return (
            np.tensordot(self.embedding.T / np.sqrt(self._weight), ring, 1)
            if self._cheap_contracted
            else ring
        )

    def _watch(self, positions: np.ndarray, references: list[Results]) -> None:
        if self._references:
            changes = np.array(
                [new["forces"] - old["forces"] for new, old in zip(references, self._references, strict=True)]
            )
            sums = (
                1,
                np.sum((changes / self._root_masses) ** 2),
                -np.sum(changes * (positions - self._positions)),
            )
            self._stiffness = self._stiffness + np.array(sums)

    def _spread(self, name: str) -> np.ndarray:
        """From the short ring to every bead."""
        return np.tensordot(
            np.sqrt(self._weight) * self.embedding, [own[name] for own in self._differences], 1
        )

    def _results(self) -> tuple[Results, list[Results]]:
        whole, reference = mean_over_beads(self._differences), mean_over_beads(self._references)
        squares = [
            np.mean(own["forces"] ** 2 - own.get("forces_error", 0.0) ** 2) for own in self._differences
        ]
        whole["difference_force"] = math.sqrt(max(float(np.mean(squares)), 0.0))
        if "parameter_work" in whole:
            whole["parameter_work"] /= self.every
        for name in ("energy_approximation", "forces_approximation"):
            labels = [
                whole.get(name),
                "between-qmc-steps" * bool(self._age),
                "contracted-ring" * (self._weight > 1),
            ]
            whole[name] = ", ".join(filter(None, labels))
        added = [name for name in reference if name in whole]
        spread = {name: self._spread(name) for name in added}
        beads = [
            {name: own[name] + spread[name][bead] for name in added}
            for bead, own in enumerate(self._references)
        ]
        whole |= {name: whole[name] + reference[name] for name in added}
        return whole | {"free_energy": whole["energy"] - whole.get(_HEAT, 0.0)}, beads


def _heat(results: Results) -> Results:
    """What hot electrons' entropy takes off their energy."""
    return {_HEAT: results["energy"] - results["free_energy"]} if "free_energy_error" in results else {}
