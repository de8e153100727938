"""Seconds per step of dynamics by part, through the command and on one core. The rest is Python and NumPy."""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.stopwatch import stopwatch
from qmcforce.calculators import QMC
from qmcforce.cli.main import main as command
from qmcforce.meanfield.response.base import MeanFieldResponse
from qmcforce.realspace.sampling import pack
from qmcforce.store.run_reader import read_run
from support.cases import case

CASES = {  # the structure, force error, temperature and steps
    "water": ("water", 0.1, 300, 8),
    "h14": ("h14", 1.0, 5000, 40),
    "h54-loose": ("h54", 1.0, 5000, 10),
    "h54": ("h54", 0.3, 1500, 6),
}
_SKIPPED = 3  # the first steps optimise from scratch, and then settle


def measure(name: str, folder: Path) -> None:
    system, error, temperature, steps = CASES[name]
    marks, calculate = [], QMC.calculate

    def marked(*arguments: Any, **keywords: Any) -> None:
        marks.append((time.perf_counter(), chains.seconds, response.seconds))
        calculate(*arguments, **keywords)

    case(system).write(structure := folder / f"{name}.extxyz")
    options = f"--temperature {temperature} --steps {steps} --target-force-error {error} --threads 1 --seed 0"
    with (
        stopwatch((pack, "run_chain")) as chains,
        stopwatch((MeanFieldResponse, "slopes")) as response,
        mock.patch.object(QMC, "calculate", marked),
    ):
        command(["md", str(structure), "--output", str(folder / f"{name}.h5"), *options.split()])
    frames = read_run(folder / f"{name}.h5").frames
    mean_field = frames["diagnostics.seconds_mean_field"][_SKIPPED:-1].mean()
    whole, *parts = np.diff(marks[_SKIPPED:], axis=0).mean(axis=0)
    rest = whole - mean_field - sum(parts)
    listed = " | ".join(f"{seconds:.3f}" for seconds in [whole, mean_field, *parts, rest])
    print(
        f"| {system}, {error} eV/Å | {marks[1][0] - marks[0][0]:.1f} | {listed} | {rest / whole:.1%} |",
        flush=True,
    )


if __name__ == "__main__":
    print("| Case | First step | Later step | Mean field | Kernels | Response | The rest | Its share |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or CASES:
            measure(chosen, Path(scratch))
