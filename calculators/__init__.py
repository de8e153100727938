"""The ASE calculator, energy differences, `solve`, results in files and the i-PI client."""

from qmcforce.calculators._energy_difference.call import energy_difference
from qmcforce.calculators._energy_difference.result import EnergyDifference
from qmcforce.calculators._results_in_files import read_results, write_results
from qmcforce.calculators._solve import solve, write_fcidump
from qmcforce.calculators.ipi import IPIClient
from qmcforce.calculators.qmc import QMC

__all__ = [
    "QMC",
    "EnergyDifference",
    "IPIClient",
    "energy_difference",
    "read_results",
    "solve",
    "write_fcidump",
    "write_results",
]
