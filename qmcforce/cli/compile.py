"""`qmcforce compile`: fill the cache of machine code, so that a batch job need not."""

from __future__ import annotations

import argparse
import itertools
import time
import warnings
from typing import Any

from qmcforce.errors import InputError, QMCWarning
from qmcforce.settings import METHOD_FAMILIES, ORBITAL_SPACE

_KINDS = {"real": (0.0, 0.0, 0.0), "complex": (0.25, 0.1, -0.3)}
_PRECISIONS = ("single", "double")
# One of each that share their kernels.
_METHODS = {"vmc": "vmc", "lrdmc": "dmc", "dmc": "dmc", "reptation": "dmc"}
_ORBITAL_METHODS = [name for name, family in METHOD_FAMILIES.items() if family == ORBITAL_SPACE]
_ANSATZES = {"sd": "sd", "agp": "agp", "agpn": "agp", "pfaffian": "agp", "pfn": "agp"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for option, choices, default, explanation in (
        ("--method", [*_METHODS, *_ORBITAL_METHODS], ["vmc"], "the methods to compile for (default: vmc)"),
        ("--ansatz", _ANSATZES, ["sd"], "and the forms of the wavefunction (default: sd)"),
        (
            "--precision",
            _PRECISIONS,
            list(_PRECISIONS),
            "only AFQMC and VMC with one determinant have single (default: both)",
        ),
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
    parser.add_argument("--backflow", action="store_true", help="compile for backflow instead")
    parser.add_argument(
        "--splines", action="store_true", help="compile for splines too, which LRDMC and DMC of crystals use"
    )
    parser.add_argument("--excited", action="store_true", help="compile for a molecule's excited states too")


def execute(arguments: argparse.Namespace) -> int:
    from qmcforce.kernels.cache import cache_directory

    wanted = itertools.product(arguments.numbers, arguments.ansatz, arguments.method, arguments.precision)
    variants = [own for own in wanted if own[1:3] == ("sd", "vmc") or own[3] == "double"]
    variants = [own for own in variants if own[2] in _METHODS]
    for method in (orbital := [own for own in arguments.method if own in _ORBITAL_METHODS]):
        print(f"{method}: ", end="", flush=True)
        started = time.monotonic()
        compile_orbital_method(method)
        print(f"{time.monotonic() - started:.0f} s", flush=True)
    if not variants and not orbital:
        raise InputError("--precision single needs --method vmc and --ansatz sd")
    if arguments.backflow and set(arguments.ansatz) != {"sd"}:
        raise InputError("--backflow needs --ansatz sd")
    for numbers, ansatz, method, precision in variants:
        form = "backflow" if arguments.backflow else ansatz
        print(f"{method} with {form}, {numbers} numbers in {precision} precision: ", end="", flush=True)
        started = time.monotonic()
        compile_variant(
            numbers,
            arguments.observables,
            method=_METHODS[method],
            ansatz=_ANSATZES[ansatz],
            precision=precision,
            backflow=arguments.backflow,
        )
        if arguments.splines and form == "sd":
            compile_variant(numbers, method=_METHODS[method], precision=precision, splines=True)
        if arguments.excited and (numbers, precision) == ("real", "double"):
            compile_excited_states(_METHODS[method])
        print(f"{time.monotonic() - started:.0f} s", flush=True)
    print(f"The machine code is in {cache_directory()}, and serves this kind of processor.")
    return 0


def compile_orbital_method(method: str) -> None:
    """For real orbitals, with forces."""
    from ase.build import molecule

    from qmcforce.calculators import QMC

    variants: dict[str, list[dict[str, Any]]] = {
        "afqmc": [{"precision": own} for own in _PRECISIONS],
        "dmqmc": [{"electronic_temperature_K": 1e6}],
    }
    for settings in variants.get(method, [{}]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QMCWarning)  # of so few samples
            QMC(method=method, basis="sto-3g", samples=16, seed=1, threads=1, **settings).get_forces(
                molecule("H2")
            )


def compile_excited_states(method: str) -> None:
    from ase.build import molecule

    from qmcforce.calculators import QMC

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QMCWarning)  # of so few samples
        calculator = QMC(
            state=1, method=method, basis="6-31g", optimize="none", samples=64, seed=1, threads=1
        )
        calculator.get_forces(molecule("H2"))


def compile_variant(numbers: str, observables: bool = False, **settings: Any) -> None:
    """By a few samples of a cell, which uses all the kernels that a molecule does."""
    from ase import Atoms

    from qmcforce.calculators import QMC
    from qmcforce.observables import observe

    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], cell=[2, 2, 2.2], pbc=True)
    if settings.get("method") == "dmc":
        settings["force_estimator"] = "unbiased"
    # The mean field of a large cell has kernels of its own.
    for cell in [atoms, atoms.repeat((2, 2, 3))] if settings.get("precision") == "single" else [atoms]:
        calculator = QMC(twist=_KINDS[numbers], optimize="none", samples=64, seed=1, threads=1, **settings)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QMCWarning)  # of so few samples
            calculator.get_forces(cell)
            if observables:
                observe(calculator, "energy", samples=64)
