"""Do killed and resumed runs equal undisturbed ones, and does a step cost the same late as early?"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from ase.build import molecule

from qmcforce.runs.job import Job, run_job
from support import model_command

_THERMAL = {"temperature_K": 300.0, "fixcm": False, "timestep_fs": 0.25, "friction_per_fs": 0.02}
OPTIONS = _THERMAL | {"step": 0.01, "beads": 3, "fmax": 1e-6}


def costs(method: str, folder: Path, steps: int) -> tuple[float, float, float]:
    """CPU seconds per step; the cost of the last tenth of a run over that of the second; MB gained between.

    That cost is in units of the model's own time, which is constant work and so follows the machine's load.
    """
    marks: list[tuple[float, float, int]] = []
    in_model = 0.0
    beads = OPTIONS["beads"] if method == "pioud" else 1
    process, evaluations = psutil.Process(), iter(range(10**9))

    def make_calculator(seed: int, _: object):
        calculator = model_command.model(seed)
        exact = calculator.exact

        def watched(atoms):
            nonlocal in_model
            if next(evaluations) % (beads * steps // 10) == 0:
                marks.append((time.process_time(), in_model, process.memory_info().rss))
            started = time.process_time()
            results = exact(atoms)
            in_model += time.process_time() - started
            return results

        calculator.exact = watched
        return calculator

    run_job(
        Job(molecule("H2O"), method, OPTIONS, seed=1), make_calculator, folder / f"{method}-long.h5", steps
    )
    seconds, model_seconds, memory = np.transpose(marks)
    cost = np.diff(seconds) / np.diff(model_seconds)
    return (seconds[10] - seconds[0]) / steps, cost[9] / cost[1], (memory[10] - memory[2]) / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--killed-steps", type=int, default=300)
    parser.add_argument("--long-steps", type=int, default=10_000, help="a multiple of 10")
    methods = list(model_command.COMMANDS)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    arguments = parser.parse_args()
    holds = True
    with tempfile.TemporaryDirectory() as name:
        for method in arguments.methods:
            landed, different = model_command.kill_and_resume(
                method, Path(name), arguments.killed_steps, arguments.kills
            )
            seconds, slowdown, growth = costs(method, Path(name), arguments.long_steps)
            holds &= landed == arguments.kills and not different and slowdown < 1.3 and growth < 5
            print(
                f"{method:10} {landed} kills, differing: {', '.join(different) or 'nothing'}; "
                f"{1e3 * seconds:.1f} ms per step, late / early {slowdown:.2f}; memory {growth:+.1f} MB",
                flush=True,
            )
    return 0 if holds else 1


if __name__ == "__main__":
    raise SystemExit(main())
