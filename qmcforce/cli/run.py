"""`qmcforce run`: one structure, evaluated once."""

from __future__ import annotations

import argparse
import itertools
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qmcforce.cli.options import add_calculator_options, calculator_arguments
from qmcforce.errors import InputError, QMCWarning

if TYPE_CHECKING:
    from qmcforce.parallel import Team


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "structure", metavar="STRUCTURE", help="a file that ASE reads, or a molecule such as H2O"
    )
    parser.add_argument("--output", metavar="RUN.h5", help="save the results and the wavefunction")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.add_argument("--json", action="store_true", help="print the results as one JSON object")
    add_calculator_options(parser)


def execute(arguments: argparse.Namespace) -> int:
    from qmcforce.parallel import world
    from qmcforce.structure import read_structure
    from qmcforce.summary import results_json, results_table

    team = world()
    keywords = calculator_arguments(arguments)
    atoms = read_structure(arguments.structure)
    if refusal := team.broadcast(_output_refusal(arguments) if team.is_root else None):
        raise InputError(refusal)

    from qmcforce.calculators import QMC

    calculator = atoms.calc = QMC(log=sys.stderr if team.is_root else None, **keywords)
    calculator.get_property("forces" if calculator.settings.compute_forces else "energy", atoms)
    try:
        if arguments.output is not None:
            _save(calculator, Path(arguments.output), arguments.overwrite, team)
    finally:  # a full disk must not cost the results as well
        if team.is_root and arguments.json:
            print(f"seed {calculator.seed}", file=sys.stderr)
            print(results_json(calculator.results))
        elif team.is_root:
            print(results_table(atoms, calculator.results, calculator.settings, calculator.seed))
    return 0


def _output_refusal(arguments: argparse.Namespace) -> str | None:
    """Why the output cannot be written, if it cannot."""
    if arguments.output is None:
        return "--overwrite needs --output" if arguments.overwrite else None
    output = Path(arguments.output)
    try:
        if output.exists():
            inputs = [
                path for path in (arguments.structure, arguments.config) if path and os.path.exists(path)
            ]
            if not output.is_file():
                return f"the output {output} is not a regular file"
            if any(map(output.samefile, inputs)):
                return f"the output {output} is also an input; choose another name"
            if not arguments.overwrite:
                return f"{output} exists; choose another name, or pass --overwrite"
            output.open("r+b").close()
        tempfile.TemporaryFile(dir=output.resolve().parent).close()
    except OSError as error:
        return f"cannot write the output {output}: {error.strerror}"
    return None


def _save(calculator: Any, output: Path, overwrite: bool, team: Team) -> None:
    destination = output
    if team.is_root and not overwrite and output.exists():
        spares = (output.with_stem(f"{output.stem}-{count}") for count in itertools.count(1))
        destination = next(spare for spare in spares if not spare.exists())
        warnings.warn(f"{output} appeared during the run; saving as {destination}", QMCWarning, stacklevel=1)
    calculator.save(team.broadcast(destination))
