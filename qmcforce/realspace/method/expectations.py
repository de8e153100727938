"""Where a real-space energy must lie. The margins are wide: they are to catch faults, not poor accuracy."""

from __future__ import annotations

import numpy as np

from qmcforce.estimates.plausibility import Expectation
from qmcforce.realspace.optimize.safeguard import Quality
from qmcforce.realspace.parameters import Parameters
from qmcforce.settings import Settings
from qmcforce.system import System

# In hartree for each electron. A restricted mean field misses up to 0.22 in a broken bond.
_IN_MOLECULES, _IN_CELLS = 0.4, 0.25
_SHARE_OF_TOTAL = 0.05  # which is mostly the energy of the cores
_OPTIMISER_NOISE = 0.02
# An electron's energy among its own images is this over the side of a cubic cell.
_CUBIC_MADELUNG = 1.419


def expectations(
    system: System, settings: Settings, parameters: Parameters, best: Quality | None, added: float = 0.0
) -> list[Expectation]:
    """`best` is what the optimiser has seen. The result has `added` beside the mean of the twists."""
    found, n = [], system.n_electrons
    correlation = _IN_CELLS if system.periodic else _IN_MOLECULES
    energy = float(parameters.twist_weights @ [own.mean_field.energy for own in parameters.orbitals])
    # Imported orbitals may have no mean field, and one that is spelt as a formula may be anything.
    if np.isfinite(energy) and not set(settings.mean_field) & set("*+") and settings.mean_field[0] != ",":
        margin = n * (correlation + _size_effect(system)) + _SHARE_OF_TOTAL * abs(energy)
        # Other orbitals may be anything, such as those of an excited state.
        is_own = all(own.untouched for own in parameters.orbitals)
        above = margin if is_own or (settings.optimize == "all" and not system.imported) else np.inf
        found.append(Expectation("that of the mean field", energy + added, margin, above))
    if best is not None:
        margin = n * _OPTIMISER_NOISE
        gain = 0.0 if settings.method == "vmc" else n * correlation + _SHARE_OF_TOTAL * abs(best.energy)
        source = "the best that the optimiser saw"
        found.append(Expectation(source, best.energy + added, margin + gain, margin + gain / 4, best.error))
    return found


def _size_effect(system: System) -> float:
    """A density functional's exchange is that of the infinite system, and ours that of the cell."""
    if system.lattice is None:
        return 0.0
    lengths = np.linalg.norm(system.lattice[system.lattice.any(axis=1)], axis=1)
    # In a long or a flat cell the images form sheets or lines, whose energy grows with the long side.
    return float(_CUBIC_MADELUNG / lengths.min() * max(0.5, lengths.max() / lengths.min() - 1))
