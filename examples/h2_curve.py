"""The energy of H2 against its bond length, by VMC and by LRDMC, which is exact for two electrons."""

import argparse

import numpy as np
from ase import Atoms
from matplotlib.figure import Figure

from qmcforce.calculators import QMC

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="two rough points, to see that it runs")
quick = parser.parse_args().quick

lengths = [0.74, 1.1] if quick else [0.55, 0.65, 0.74, 0.85, 1.0, 1.2, 1.6]
settings = {"compute_forces": False, "target_energy_error": 0.05 if quick else 0.005, "seed": 1}
axes = Figure(layout="constrained").subplots()

for method in ("vmc", "lrdmc"):
    # One calculator for the whole curve, so that each point starts from the last one's wavefunction.
    calculator = QMC(method=method, **settings)
    points = []
    for length in lengths:
        atoms = Atoms("H2", [[0, 0, 0], [0, 0, length]], calculator=calculator)
        energy, error = atoms.get_potential_energy(), calculator.results["energy_error"]
        print(f"{method:6} {length:.2f} Å  {energy:.4f} ± {error:.4f} eV", flush=True)
        points.append((energy, error))
    axes.errorbar(lengths, *np.transpose(points), fmt="o-", label=method.upper())

axes.set(xlabel="Bond length (Å)", ylabel="Energy (eV)")
axes.legend()
axes.figure.savefig("h2-curve.png", dpi=150)
