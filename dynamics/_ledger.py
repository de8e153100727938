"""Making up the work that a wavefunction does on the nuclei as it follows them."""

from __future__ import annotations

import numpy as np

from qmcforce.dynamics._noise import Results
from qmcforce.dynamics._reaching import SavedState

# The mean spans so many steps, and starts as if the first few had done no work.
_MEMORY, _HEAD_START = 400, 50
# More than this share of the friction is a fault to be seen, and not to be hidden.
_LARGEST_SHARE = 0.5


class WorkLedger:
    """Takes the running mean of `results["parameter_work"]` out of the kinetic energy.

    It acts as a friction with no noise, since the lag of a wavefunction acts as one of the opposite sign.
    """

    def __init__(self) -> None:
        self._count, self._mean = _HEAD_START, 0.0
        self.taken = 0.0  # in the last step, in eV

    def momentum_factor(self, results: Results, twice_kinetic_energy: float, damping: float) -> float:
        """For one step, given the thermal kinetic energy and the friction times the step."""
        work = results.get("parameter_work")
        if work is None or not np.isfinite(work) or twice_kinetic_energy == 0:
            self.taken = 0.0
            return 1.0
        self._count += 1
        self._mean += (float(work) - self._mean) / min(self._count, _MEMORY)
        limit = _LARGEST_SHARE * min(damping, 1.0) * twice_kinetic_energy
        self.taken = min(max(self._mean, -limit), limit)
        return float(np.exp(-self.taken / twice_kinetic_energy))

    def get_state(self) -> SavedState:
        return {"count": self._count, "mean": self._mean, "taken": self.taken}

    def set_state(self, state: SavedState | None) -> None:
        """The first release kept none."""
        state = state or WorkLedger().get_state()
        self._count, self._mean, self.taken = int(state["count"]), float(state["mean"]), float(state["taken"])
