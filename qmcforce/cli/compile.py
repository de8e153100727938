"""`qmcforce compile`: fill the cache of machine code, so that a batch job need not."""

from __future__ import annotations

import argparse
import itertools
import time
import warnings

from qmcforce.errors import QMCWarning

_KINDS = {"real": (0.0, 0.0, 0.0), "complex": (0.25, 0.1, -0.3)}
# One of each that share their kernels.
_METHODS = {"vmc": "vmc", "lrdmc": "dmc", "dmc": "dmc"}
_ANSATZES = {"sd": "sd", "agp": "agp", "agpn": "agp", "pfaffian": "agp", "pfn": "agp"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for option, choices, default, explanation in (
        ("--method", _METHODS, ["vmc"], "the methods to compile for (default: vmc)"),
        ("--ansatz", _ANSATZES, ["sd"], "and the forms of the wavefunction (default: sd)"),
        (
            "--numbers",
            _KINDS,
            list(_KINDS),
            "real for molecules and untwisted cells, complex for twists (default: both)",
        ),
    ):
        parser.add_argument(
            option, nargs="+", type=str.lower, choices=list(choices), default=default, help=explanation
        )
    parser.add_argument("--observables", action="store_true", help="compile for `qmcforce observe` too")


def execute(arguments: argparse.Namespace) -> int:
    from ase import Atoms

    from qmcforce.calculators import QMC
    from qmcforce.kernels.cache import cache_directory
    from qmcforce.observables import observe

    # A cell uses all the kernels that a molecule does.
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], cell=[3, 3, 3], pbc=True)
    for numbers, ansatz, method in itertools.product(arguments.numbers, arguments.ansatz, arguments.method):
        print(f"{method} with {ansatz}, {numbers} numbers: ", end="", flush=True)
        started = time.monotonic()
        calculator = QMC(
            method=_METHODS[method],
            ansatz=_ANSATZES[ansatz],
            twist=_KINDS[numbers],
            optimize="none",
            samples=64,
            seed=1,
            threads=1,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QMCWarning)  # of so few samples
            calculator.get_forces(atoms)
            if arguments.observables:
                observe(calculator, "energy", samples=64)
        print(f"{time.monotonic() - started:.0f} s", flush=True)
    print(f"The machine code is in {cache_directory()}, and serves this kind of processor.")
    return 0
