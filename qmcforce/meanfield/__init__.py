"""First orbitals: restricted Hartree-Fock or Kohn-Sham, for molecules and cells."""

from qmcforce.meanfield.driver import solve
from qmcforce.meanfield.result import MeanField

__all__ = ["MeanField", "solve"]
