"""Electronic observables and correlated sampling, for a `QMC` calculator that has evaluated a geometry."""

from qmcforce.observables._compare import compare
from qmcforce.observables._cube import write_cube
from qmcforce.observables._observe import observe

__all__ = ["compare", "observe", "write_cube"]
