"""Samples per second on two threads and on two MPI ranks, against one. Run it on an idle machine."""

import subprocess
import sys

import numpy as np

from benchmarks.cases import case
from benchmarks.sampling import make_sampler, seconds_per_sample
from qmcforce.parallel import world
from qmcforce.resources import library_threads

CASES = ("water", "h14")
WORKER = [sys.executable, "-m", "benchmarks.scaling"]


def _rates(*commands: list[str]) -> np.ndarray:
    """The summed rates of commands that run at the same time."""
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    return np.sum([np.array(process.communicate()[0].split(), float) for process in processes], axis=0)


def work(threads: int) -> None:
    team = world()
    with library_threads(1):
        rates = [1 / seconds_per_sample(make_sampler(case(name), threads, team), True, 4.0) for name in CASES]
    if team.is_root:
        print(*rates)


def main() -> None:
    single = _rates([*WORKER, "1"])
    # Cores share caches and clocks, so unrelated processes show the most that this machine can give.
    rows = {
        "two threads": _rates([*WORKER, "2"]),
        "two ranks": _rates(["mpiexec", "-n", "2", *WORKER, "1"]),
        "two unrelated processes": _rates([*WORKER, "1"], [*WORKER, "1"]),
    }
    print(f"| Speed-up | {' | '.join(CASES)} |\n|---|---|---|")
    for label, rates in rows.items():
        print(f"| {label} | {' | '.join(f'{ratio:.2f}' for ratio in rates / single)} |")


if __name__ == "__main__":
    work(int(sys.argv[1])) if len(sys.argv) > 1 else main()
