"""Seconds per step of dynamics by phase, through the command and on one core, and Python's share of them."""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from qmcforce.calculators import QMC
from qmcforce.cli.main import main as command
from qmcforce.kernels.compiling import EntryPoint
from qmcforce.store.run_reader import read_run
from support.cases import case

CASES = {  # the structure, force error, temperature and steps
    "water": ("water", 0.1, 300, 8),
    "h14": ("h14", 1.0, 5000, 40),
    "h54-loose": ("h54", 1.0, 5000, 10),
    "h54": ("h54", 0.3, 1500, 10),
}
PHASES = ("mean_field", "optimisation", "equilibration", "sampling")
_SKIPPED = 3  # the first steps optimise from scratch, and then settle


def measure(name: str, folder: Path) -> None:
    system, error, temperature, steps = CASES[name]
    compiled, marks = [0.0], []
    call, calculate = EntryPoint.__call__, QMC.calculate

    def timed_call(*arguments: Any) -> None:
        started = time.perf_counter()
        call(*arguments)
        compiled[0] += time.perf_counter() - started

    def marked(*arguments: Any, **keywords: Any) -> None:
        marks.append((time.perf_counter(), compiled[0]))
        calculate(*arguments, **keywords)

    case(system).write(structure := folder / f"{name}.extxyz")
    options = f"--temperature {temperature} --steps {steps} --target-force-error {error} --threads 1 --seed 0"
    with mock.patch.object(EntryPoint, "__call__", timed_call), mock.patch.object(QMC, "calculate", marked):
        command(["md", str(structure), "--output", str(folder / f"{name}.h5"), *options.split()])
    frames = read_run(folder / f"{name}.h5").frames
    phases = [frames[f"diagnostics.seconds_{phase}"][_SKIPPED:-1].mean() for phase in PHASES]
    whole, in_kernels = np.diff(marks[_SKIPPED:], axis=0).mean(axis=0)
    listed = " | ".join(f"{seconds:.3f}" for seconds in [*phases, whole - sum(phases), whole])
    print(
        f"| {system}, {error} eV/Å | {listed} | "
        f"{1 - (in_kernels + phases[0]) / whole:.1%} | {marks[1][0] - marks[0][0]:.0f} |"
    )


if __name__ == "__main__":
    print(
        "| Case | Mean field | Reoptimisation | Equilibration | Sampling | Output and the rest "
        "| All | Python | First step |"
    )
    print("|---" * 9 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or CASES:
            measure(chosen, Path(scratch))
