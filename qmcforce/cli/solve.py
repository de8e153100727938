"""`qmcforce solve`: the energy of a Hamiltonian that has no atoms."""

from __future__ import annotations

import argparse
import os
import sys

from qmcforce.cli.options import add_calculator_options, calculator_arguments
from qmcforce.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("hamiltonian", metavar="FCIDUMP|MODEL.toml", help="a file of integrals, or a model")
    parser.add_argument("--output", metavar="RUN.h5", help="keep the progress and the results in this file")
    parser.add_argument(
        "--resume", action="store_true", help="go on from the output if it exists, also to a lower target"
    )
    parser.add_argument("--json", action="store_true", help="print the results as one JSON object")
    add_calculator_options(parser)


def execute(arguments: argparse.Namespace) -> int:
    if "method" not in (keywords := calculator_arguments(arguments)):
        raise InputError("solve needs a --method, such as fciqmc or afqmc")

    from qmcforce.calculators import solve
    from qmcforce.estimates.summary import results_json, solution_table

    results = solve(
        arguments.hamiltonian, output=arguments.output, resume=arguments.resume, log=sys.stderr, **keywords
    )
    name = os.path.basename(arguments.hamiltonian)
    print(results_json(results) if arguments.json else solution_table(name, keywords["method"], results))
    return 0
