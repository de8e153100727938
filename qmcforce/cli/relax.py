"""`qmcforce relax`: a minimum with error bars, and its search recorded in a run file."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from qmcforce.cli import jobs
from qmcforce.cli.options import add_calculator_options
from qmcforce.errors import RunError

if TYPE_CHECKING:
    import numpy as np


def add_arguments(parser: argparse.ArgumentParser) -> None:
    jobs.add_job_arguments(parser)
    parser.add_argument(
        "--fmax", type=jobs.positive_number, default=0.1, metavar="F", help="in eV/Å (default: 0.1)"
    )
    parser.add_argument(
        "--steps", type=jobs.positive_count, default=60, metavar="N", help="the most in total (default: 60)"
    )
    parser.add_argument(
        "--pressure",
        type=jobs.bounded(float, "a number", lambda _: True),
        metavar="GPA",
        help="relax the cell too, at this pressure (default: keep the cell)",
    )
    add_calculator_options(parser)


def execute(arguments: argparse.Namespace) -> int:
    outcome = jobs.run(arguments, "relax", {"fmax": arguments.fmax, "pressure_GPa": arguments.pressure})
    if outcome.signal:
        return jobs.report_stop(outcome)
    optimizer = outcome.dynamics
    minimum, positions_error, cell_error = optimizer.get_minimum()
    print(f"{'Minimum' if outcome.complete else 'Estimate so far'} after {optimizer.nsteps} steps, in Å:")
    _print_rows(minimum.get_chemical_symbols(), minimum.positions, positions_error)
    if arguments.pressure is not None:
        _print_rows(["a", "b", "c"], minimum.cell.array, cell_error)
    force, error = optimizer.get_residual()
    residual = f"largest force {force:.3f} eV/Å, with an error of {error:.3f} in each direction"
    if not outcome.complete:
        raise RunError(
            f"not converged in {optimizer.nsteps} steps: {residual}; raise --steps and add --resume"
        )
    print(f"Converged: {residual}")
    return 0


def _print_rows(labels: list[str], values: np.ndarray, errors: np.ndarray) -> None:
    for label, row, row_errors in zip(labels, values, errors, strict=True):
        print(f"{label:<3}", *(f"{x:11.4f} ± {error:.4f}" for x, error in zip(row, row_errors, strict=True)))
