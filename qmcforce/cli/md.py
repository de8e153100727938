"""`qmcforce md`: Langevin or path-integral dynamics, recorded in a run file."""

from __future__ import annotations

import argparse

from qmcforce.cli import jobs
from qmcforce.cli.options import add_calculator_options
from qmcforce.errors import InputError
from qmcforce.runs.catalogue import INTEGRATORS

_FLAGS = {
    "timestep_fs": "--timestep",
    "friction_per_fs": "--friction",
    "step": "--step-length",
    "beads": "--beads",
    "reference": "--reference",
    "qmc_every": "--qmc-every",
    "contracted_beads": "--contracted-beads",
    "pressure_GPa": "--pressure",
    "flexible_cell": "--flexible-cell",
    "barostat_time_fs": "--barostat-time",
    "finite_size_pressure": "--finite-size-pressure",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    jobs.add_job_arguments(parser)
    number, count = jobs.positive_number, jobs.positive_count
    parser.add_argument(
        "--integrator",
        choices=list(INTEGRATORS),
        default="langevin2",
        help="second-order Langevin (the default), first-order Langevin, or path integrals",
    )
    parser.add_argument("--temperature", type=number, metavar="K", required=True, help="in kelvin")
    parser.add_argument("--steps", type=count, metavar="N", required=True, help="the run's total length")
    friction = jobs.bounded(float, "zero or a positive number", lambda value: value >= 0)
    finite = jobs.bounded(float, "a number", lambda _: True)
    for name, read, placeholder, explanation in (
        ("timestep_fs", number, "FS", "the time step (default: 0.5, and 0.25 for pioud)"),
        ("friction_per_fs", friction, "PER_FS", "the least friction; the noise adds to it (default: 0.02)"),
        ("step", number, "ANG", "langevin1: the RMS random move of a coordinate (default: 0.01)"),
        ("beads", count, "P", "pioud: the number of beads (default: 16)"),
        ("qmc_every", count, "K", "with a reference: the steps from one QMC force to the next (default: 1)"),
        ("contracted_beads", count, "P", "pioud with a reference: the beads that QMC sees (default: all)"),
        ("pressure_GPa", finite, "GPA", "let the cell move, at this pressure (default: keep the cell)"),
        ("barostat_time_fs", number, "FS", "with a pressure: the cell's inertia (default: 200)"),
    ):
        parser.add_argument(_FLAGS[name], dest=name, type=read, metavar=placeholder, help=explanation)
    for name, explanation in (
        ("flexible_cell", "with a pressure: let the cell's shape change too"),
        ("finite_size_pressure", "with a pressure: count the finite-size correction towards it"),
    ):
        parser.add_argument(_FLAGS[name], dest=name, action="store_true", default=None, help=explanation)
    parser.add_argument(
        "--reference", type=str.lower, choices=["lda"], help="cheap forces for every step and bead"
    )
    parser.add_argument("--fixcm", action="store_true", help="hold the centre of mass still")
    add_calculator_options(parser)


def execute(arguments: argparse.Namespace) -> int:
    options = {"temperature_K": arguments.temperature, "fixcm": arguments.fixcm}
    options |= INTEGRATORS[arguments.integrator].defaults
    for name, flag in _FLAGS.items():
        if (value := getattr(arguments, name)) is not None:
            if name not in (*options, *INTEGRATORS[arguments.integrator].optional):
                raise InputError(f"{flag} does not apply to --integrator {arguments.integrator}")
            options[name] = value
    outcome = jobs.run(arguments, arguments.integrator, options)
    if outcome.signal:
        return jobs.report_stop(outcome)
    print(f"{arguments.output} holds {outcome.dynamics.nsteps} steps")
    return 0
