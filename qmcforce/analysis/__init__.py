"""Averages over a trajectory, with the equilibration cut off and errors that allow for correlation."""

from qmcforce.analysis.pairs import PairCorrelation
from qmcforce.analysis.series import Average, average, equilibration_length
from qmcforce.analysis.trajectory import Analysis, analyse

__all__ = ["Analysis", "Average", "PairCorrelation", "analyse", "average", "equilibration_length"]
