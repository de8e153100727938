"""Compile the kernel variants that the tests need: `python -m support.compile_kernels real`, or `complex`.

Variants with the same kind of numbers share inner kernels, which one process compiles only once.
A variant that is missing here is compiled by the first test that needs it, which takes longer.
"""

import sys
import time
import warnings
from functools import partial

from qmcforce.calculators import QMC
from qmcforce.cli.compile import compile_excited_states, compile_orbital_method, compile_variant
from qmcforce.errors import QMCWarning
from support.foreign_files import stretched_h2


def _expansion(numbers):
    calculator = QMC(wavefunction=stretched_h2(), optimize="none", samples=64, seed=1, threads=1)
    calculator.get_potential_energy(calculator.get_atoms())


_BOTH = {
    "determinant": compile_variant,
    "single precision": partial(compile_variant, precision="single"),
    "pairing": partial(compile_variant, ansatz="agp"),
}
_OBSERVABLES = {"observables": partial(compile_variant, observables=True)}
# In the order in which the tests come to need them.
VARIANTS = {
    "real": _BOTH
    | {"expansion": _expansion, "projection": partial(compile_variant, method="dmc")}
    | _OBSERVABLES
    | {
        "splines": partial(compile_variant, method="dmc", splines=True),
        "excited": lambda numbers: compile_excited_states("vmc"),
    }
    | {"backflow": partial(compile_variant, observables=True, method="dmc", backflow=True)},
    "complex": _BOTH
    | _OBSERVABLES
    | {"backflow": partial(compile_variant, precision="double", backflow=True)}
    | {
        "orbital space": lambda numbers: list(
            map(compile_orbital_method, ("afqmc", "fciqmc", "ccmc", "dmqmc"))
        )
    },
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", QMCWarning)  # of so few samples
    for name, run in VARIANTS[sys.argv[1]].items():
        started = time.process_time()
        run(sys.argv[1])
        print(f"compiled {sys.argv[1]} {name}: {time.process_time() - started:.0f} core-seconds", flush=True)
