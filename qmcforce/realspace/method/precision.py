"""When VMC runs in single precision, which is two to three times as fast."""

from __future__ import annotations

import numpy as np

from qmcforce.kernels.lanes import DOUBLE, PRECISIONS, SINGLE, Precision
from qmcforce.realspace.parameters import Parameters
from qmcforce.settings import Settings
from qmcforce.structure.images import wrapped
from qmcforce.system import System

# With fewer, the kernels are too small a part of the time.
_FEWEST_ELECTRONS = 6
# A coordinate of this size, in bohr, is rounded by up to 2e-6.
_FURTHEST = 64.0
# Nearly dependent basis functions get larger ones, which magnify every error in the functions.
_LARGEST_COEFFICIENT = 4.0


def choose_precision(system: System, settings: Settings, parameters: Parameters) -> Precision:
    """Single by default wherever its effect has been measured to be negligible."""
    if settings.precision is not None:
        return PRECISIONS[settings.precision]
    has_core_electrons = any(
        symbol not in system.ecp and charge > 2
        for symbol, charge in zip(system.symbols, system.charges, strict=True)
    )
    occupied = (
        field.orbitals[:, : system.with_electrons(own.electrons).n_up]
        for own in parameters.orbitals
        for field in own.mean_field.by_spin()
    )
    is_suitable = (
        (settings.method, settings.ansatz) == ("vmc", "sd")
        and parameters.basis is None
        and system.n_electrons >= _FEWEST_ELECTRONS
        and not has_core_electrons
        and np.abs(wrapped(system.positions, system.lattice)).max() < _FURTHEST
        and max(np.abs(own).max(initial=0) for own in occupied) < _LARGEST_COEFFICIENT
    )
    return SINGLE if is_suitable else DOUBLE
