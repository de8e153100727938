"""What an optimisation has done, which also sizes the next one along a trajectory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass
class OptimisationRecord:
    converged: bool = True
    iterations: int = 0
    samples: int = 0
    rejected_steps: int = 0
    excess_energy: float = 0.0  # estimated distance from the minimum, in hartree
    force_samples: float = 0.0  # what the goal will need
    energy_samples: float = 0.0  # what keeps the excess energy within its limit

    def to_tree(self) -> dict[str, Any]:
        return {
            "converged": self.converged,
            "iterations": self.iterations,
            "samples": self.samples,
            "rejected_steps": self.rejected_steps,
            "excess_energy": self.excess_energy,
            "force_samples": self.force_samples,
            "energy_samples": self.energy_samples,
        }

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> OptimisationRecord:
        return cls(
            converged=tree["converged"],
            iterations=tree["iterations"],
            samples=tree["samples"],
            rejected_steps=tree["rejected_steps"],
            excess_energy=tree["excess_energy"],
            force_samples=tree["force_samples"],
            energy_samples=tree["energy_samples"],
        )
