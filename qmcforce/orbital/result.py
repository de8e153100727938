"""What any orbital-space method hands back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from ase.units import Hartree

from qmcforce.estimates.estimate import Estimate, Part
from qmcforce.estimates.results import as_results
from qmcforce.runtime.parallel import Team


class MethodResult(NamedTuple):
    estimate: Estimate
    results: dict[str, Any]  # those that only this method has, in ASE's units
    properties: dict[str, Part]  # the dipole and the density matrix, if there were derivatives
    diagnostics: dict[str, Any]
    history: dict[str, np.ndarray]

    def in_results(self, volume: float, team: Team, unit: float = Hartree) -> dict[str, Any]:
        """`unit` is that of the estimate's energy, in eV."""
        results = as_results(self.estimate, volume, team)
        for name, power in (("energy", 1), ("free_energy", 1), ("energy_error", 1), ("variance", 2)):
            results[name] *= (unit / Hartree) ** power
        return results | self.results
