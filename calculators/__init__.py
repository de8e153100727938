"""The ASE calculator and the i-PI client."""

from qmcforce.calculators.ipi import IPIClient
from qmcforce.calculators.qmc import QMC

__all__ = ["QMC", "IPIClient"]
