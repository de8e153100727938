"""The scripts of the i-PI examples, cut to a few steps, with the real i-PI.

A model stands in for QMC unless --qmc is given, and mpiexec always stands in for Slurm's srun.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from support.ipi_driver import DRIVER
from support.ipi_example_scripts import (
    REAL_COMMAND,
    constant_pressure_example_runs,
    path_integral_example_runs,
    slurm_example_runs_and_continues,
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qmc", action="store_true", help="use the real calculator")
    command = REAL_COMMAND if parser.parse_args().qmc else DRIVER
    holds = True
    for check in (
        path_integral_example_runs,
        constant_pressure_example_runs,
        slurm_example_runs_and_continues,
    ):
        with tempfile.TemporaryDirectory() as folder:
            passed = check(Path(folder), command)
        print(f"{check.__name__.replace('_', ' ')}: {passed}", flush=True)
        holds &= passed
    return 0 if holds else 1


if __name__ == "__main__":
    raise SystemExit(main())
