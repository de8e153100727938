"""What the commands that write a run file share."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qmcforce.cli.options import calculator_arguments
from qmcforce.cli.structure_argument import add_structure_argument, structure_argument
from qmcforce.errors import InputError

if TYPE_CHECKING:
    from qmcforce.runs.job import JobEnd


def bounded(
    convert: Callable[[str], float], wanted: str, holds: Callable[[float], bool]
) -> Callable[[str], float]:
    """An argparse type for finite numbers that satisfy `holds`."""

    def read(word: str) -> float:
        try:
            value = convert(word)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and holds(value)):
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {word}")
        return value

    return read


positive_number = bounded(float, "a positive number", lambda value: value > 0)
positive_count = bounded(int, "a positive whole number", lambda value: value > 0)


def add_job_arguments(parser: argparse.ArgumentParser) -> None:
    add_structure_argument(parser)
    add_output_arguments(parser)


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output", metavar="RUN.h5", required=True, help="the run file: frames and checkpoints"
    )
    parser.add_argument(
        "--resume", action="store_true", help="continue the output, or start it if there is none"
    )


def add_steps_argument(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--steps",
        type=positive_count,
        default=default,
        metavar="N",
        help=f"the most in total (default: {default})",
    )


def run(arguments: argparse.Namespace, method: str, options: dict[str, Any]) -> JobEnd:
    from qmcforce.exchange.espresso import is_espresso
    from qmcforce.runs.job import Job, run_job
    from qmcforce.settings import Settings

    keywords = calculator_arguments(arguments)
    atoms = structure_argument(arguments.structure, keywords)
    settings = Settings.create(**keywords).as_dict()
    if not settings["compute_forces"]:
        raise InputError("the atoms cannot move without forces: drop --no-compute-forces")
    if is_espresso(settings["wavefunction"]):
        raise InputError(
            "plane-wave orbitals belong to one geometry, so the atoms cannot move: give the structure alone"
        )
    seed = settings.pop("seed")
    job = Job(atoms, method, options, settings, seed)

    def make_calculator(seed: int, log: Any) -> Any:
        from qmcforce.calculators import QMC

        keywords["seed"] = seed
        return QMC(log=log, **keywords)

    return run_job(
        job, make_calculator, arguments.output, arguments.steps, resume=arguments.resume, log=sys.stderr
    )


def report_stop(outcome: JobEnd) -> int:
    """Say that a signal stopped the run, and return the shell's status for that signal."""
    import signal

    name = signal.Signals(outcome.signal).name
    print(f"stopped by {name} after step {outcome.dynamics.nsteps}; add --resume to continue")
    return 128 + outcome.signal
