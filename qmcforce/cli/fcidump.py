"""`qmcforce fcidump`: write a structure's or a model's integrals for other programs."""

from __future__ import annotations

import argparse
import sys

from qmcforce.cli.options import add_calculator_options, calculator_arguments
from qmcforce.cli.structure_argument import add_structure_argument, structure_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_structure_argument(parser)
    parser.add_argument("--output", metavar="FCIDUMP", required=True, help="the file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace it if it exists")
    add_calculator_options(parser)


def execute(arguments: argparse.Namespace) -> int:
    keywords = calculator_arguments(arguments, method="fci")
    is_model = (arguments.structure or "").lower().endswith(".toml")
    source = arguments.structure if is_model else structure_argument(arguments.structure, keywords)

    from qmcforce.calculators import write_fcidump

    write_fcidump(arguments.output, source, overwrite=arguments.overwrite, log=sys.stderr, **keywords)
    return 0
