"""Quantum Monte Carlo energies, forces and stress with error bars.

The public surface is `qmcforce.calculators`, `qmcforce.dynamics`, `qmcforce.observables`,
`qmcforce.analysis`, `qmcforce.errors` and the `qmcforce` command. All else is private, and may change.
"""

__version__ = "0.1.0"
