"""What an optimisation has done, which also sizes the next one along a trajectory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qmcforce.realspace.optimize.jitter import AT_FIXED_ORBITALS


@dataclass
class OptimisationRecord:
    converged: bool = True
    iterations: int = 0
    samples: int = 0
    rejected_steps: int = 0
    excess_energy: float = 0.0  # estimated distance from the minimum, in hartree
    force_samples: float = 0.0  # what the goal will need
    energy_samples: float = 0.0  # what keeps the excess energy within its limit
    force_noise_share: float = AT_FIXED_ORBITALS.share  # see `noise_share`
    stress_noise_share: float = AT_FIXED_ORBITALS.share

    def carry_on(self, earlier: OptimisationRecord) -> None:
        """Keep what changes little from one geometry to the next."""
        self.force_samples, self.energy_samples = earlier.force_samples, earlier.energy_samples
        self.force_noise_share, self.stress_noise_share = (
            earlier.force_noise_share,
            earlier.stress_noise_share,
        )

    def to_tree(self) -> dict[str, Any]:
        return {
            "converged": self.converged,
            "iterations": self.iterations,
            "samples": self.samples,
            "rejected_steps": self.rejected_steps,
            "excess_energy": self.excess_energy,
            "force_samples": self.force_samples,
            "energy_samples": self.energy_samples,
            "force_noise_share": self.force_noise_share,
            "stress_noise_share": self.stress_noise_share,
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
            force_noise_share=tree.get("force_noise_share", AT_FIXED_ORBITALS.share),
            stress_noise_share=tree.get("stress_noise_share", AT_FIXED_ORBITALS.share),
        )
