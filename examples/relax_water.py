"""Relax a distorted water molecule, and print its shape. Experiment gives 0.958 Å and 104.5°."""

import argparse

from ase.build import molecule

from qmcforce.calculators import QMC
from qmcforce.dynamics import NoisyRelax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="take two rough steps, to see that it runs")
quick = parser.parse_args().quick

atoms = molecule("H2O")
atoms.set_distance(0, 1, 1.05, fix=0)
atoms.calc = QMC(seed=1, optimize="none", samples=2000) if quick else QMC(seed=1)

optimizer = NoisyRelax(atoms, logfile="-")
converged = optimizer.run(fmax=0.1, steps=2 if quick else 60)
atoms.write("water.xyz")

print(f"converged: {converged}; largest error of a coordinate: {optimizer.positions_error.max():.4f} Å")
print(f"bonds: {atoms.get_distance(0, 1):.4f} Å and {atoms.get_distance(0, 2):.4f} Å")
print(f"angle: {atoms.get_angle(1, 0, 2):.1f}°")
