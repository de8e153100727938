"""`qmcforce run`: one structure, evaluated once."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qmcforce.cli.options import add_calculator_options, calculator_arguments
from qmcforce.cli.structure_argument import add_structure_argument, structure_argument
from qmcforce.errors import InputError, QMCWarning
from qmcforce.runtime.files import unused_name
from qmcforce.runtime.locks import FileLock, InUseError

if TYPE_CHECKING:
    from qmcforce.runtime.parallel import Team


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_structure_argument(parser)
    parser.add_argument("--output", metavar="RUN.h5", help="save the results and the wavefunction")
    parser.add_argument(
        "--export-trexio", metavar="FILE.h5", help="write the orbitals as TREXIO (text, if not named .h5)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the outputs if they exist")
    parser.add_argument("--json", action="store_true", help="print the results as one JSON object")
    parser.add_argument("--dipole", action="store_true", help="add a molecule's dipole moment to the results")
    parser.add_argument(
        "--density-matrix",
        action="store_true",
        help="orbital-space methods: add the one-body density matrix to the JSON and the output",
    )
    add_calculator_options(parser)


def execute(arguments: argparse.Namespace) -> int:
    from qmcforce.estimates.summary import results_json, results_table
    from qmcforce.runtime.parallel import world

    team = world()
    keywords = calculator_arguments(arguments)
    atoms = structure_argument(arguments.structure, keywords)
    if refusal := team.broadcast(
        _output_refusal(arguments, keywords.get("wavefunction")) if team.is_root else None
    ):
        raise InputError(refusal)
    for path in filter(None, (arguments.output, arguments.export_trexio)):
        team.on_root(FileLock.guarding(path).check_free)

    from qmcforce.calculators import QMC
    from qmcforce.calculators.qmc import seed_of_results

    calculator = atoms.calc = QMC(log=sys.stderr if team.is_root else None, **keywords)
    if arguments.export_trexio is not None:
        _check_export(arguments, calculator, team)
    if further := [name for name in ("dipole", "density_matrix") if getattr(arguments, name)]:
        _calculate_with(further, calculator, atoms)
    calculator.get_property("forces" if calculator.settings.compute_forces else "energy", atoms)
    seed = seed_of_results(calculator)
    try:
        if arguments.output is not None:
            _save(calculator, Path(arguments.output), arguments.overwrite, team)
        if arguments.export_trexio is not None:
            calculator.export_trexio(arguments.export_trexio, arguments.overwrite)
    finally:  # a full disk must not cost the results as well
        if team.is_root and arguments.json:
            print(f"seed {seed}", file=sys.stderr)
            print(results_json(calculator.results))
        elif team.is_root:
            print(
                results_table(
                    atoms,
                    calculator.results,
                    calculator.settings,
                    seed,
                    getattr(calculator, "diagnostics", None),
                )
            )
    return 0


def _calculate_with(properties: list[str], calculator: Any, atoms: Any) -> None:
    from ase.calculators.calculator import PropertyNotImplementedError

    try:
        calculator.calculate(atoms, properties)
    except PropertyNotImplementedError as error:
        raise InputError(str(error)) from None


def _check_export(arguments: argparse.Namespace, calculator: Any, team: Team) -> None:
    from qmcforce.engine import exchange_of

    path = arguments.export_trexio
    for other in (arguments.structure, arguments.output, calculator.settings.wavefunction):
        if other is not None and os.path.realpath(other) == os.path.realpath(path):
            raise InputError(f"the export {path} is also an input or the output; choose another name")
    exchange = exchange_of(calculator.settings.family)
    team.on_root(lambda: exchange.check_export(path, calculator.settings, arguments.overwrite))


def _output_refusal(arguments: argparse.Namespace, wavefunction: str | None) -> str | None:
    """Why the output cannot be written, if it cannot."""
    if arguments.output is None:
        idle = arguments.overwrite and arguments.export_trexio is None
        return "--overwrite needs --output or --export-trexio" if idle else None
    output = Path(arguments.output)
    try:
        if output.exists():
            inputs = [
                path for path in (arguments.structure, arguments.config) if path and os.path.exists(path)
            ]
            if not output.is_file():
                return f"the output {output} is not a regular file"
            # A saved wavefunction may be continued in place, but another program's file would be lost.
            if any(map(output.samefile, inputs)) or _is_imported_from(output, wavefunction):
                return f"the output {output} is also an input; choose another name"
            if not arguments.overwrite:
                return f"{output} exists; choose another name, or pass --overwrite"
            output.open("r+b").close()
        tempfile.TemporaryFile(dir=output.resolve().parent).close()
    except OSError as error:
        return f"cannot write the output {output}: {error.strerror}"
    return None


def _is_imported_from(output: Path, wavefunction: str | None) -> bool:
    from qmcforce.exchange.trexio_file import is_trexio

    return wavefunction is not None and is_trexio(wavefunction) and output.samefile(wavefunction)


def _save(calculator: Any, output: Path, overwrite: bool, team: Team) -> None:
    if overwrite or team.broadcast(not output.exists()):
        with contextlib.suppress(InUseError):
            calculator.save(output)
            return
    destination = team.broadcast(unused_name(output))
    if team.is_root:
        warnings.warn(f"{output} appeared during the run; saving as {destination}", QMCWarning, stacklevel=1)
    calculator.save(destination)
