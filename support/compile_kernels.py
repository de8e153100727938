"""Compile the kernel variants that the tests need: `python -m support.compile_kernels real`, or `complex`.

Variants with the same kind of numbers share inner kernels, which one process compiles only once.
A variant that is missing here is compiled by the first test that needs it, which takes longer.
"""

import sys
import time
import warnings

from ase import Atoms

from qmcforce.calculators import QMC
from qmcforce.errors import QMCWarning
from qmcforce.observables import observe
from support.foreign_files import stretched_h2

H2 = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], cell=[3, 3, 3])
TWISTED = {"twist": (0.25, 0.1, -0.3)}


def _evaluated(**settings):
    calculator, atoms = QMC(optimize="none", samples=64, seed=1, threads=1, **settings), H2.copy()
    atoms.pbc = "twist" in settings
    calculator.get_potential_energy(calculator.get_atoms() if "wavefunction" in settings else atoms)
    return calculator


# In the order in which the tests come to need them.
VARIANTS = {
    "real": {
        "determinant": _evaluated,
        "cell": lambda: _evaluated(twist=(0, 0, 0)),
        "pairing": lambda: _evaluated(ansatz="agp"),
        "expansion": lambda: _evaluated(wavefunction=stretched_h2()),
        "projection": lambda: _evaluated(method="dmc"),
        "observables": lambda: observe(_evaluated(), "energy", samples=64),
    },
    "complex": {
        "determinant": lambda: _evaluated(**TWISTED),
        "pairing": lambda: _evaluated(ansatz="agp", **TWISTED),
        "observables": lambda: observe(_evaluated(**TWISTED), "energy", samples=64),
    },
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", QMCWarning)  # of so few samples
    for name, run in VARIANTS[sys.argv[1]].items():
        started = time.process_time()
        run()
        print(f"compiled {sys.argv[1]} {name}: {time.process_time() - started:.0f} core-seconds", flush=True)
