"""Samples per second on two threads and on two MPI ranks, against one. Run it on an idle machine."""

import subprocess
import sys

import numpy as np

from qmcforce.runtime.parallel import world
from qmcforce.runtime.resources import library_threads
from support.cases import case
from support.sampling import make_sampler, seconds_per_sample

CASES = ("water", "h14")
ROUNDS = 3
WORKER = [sys.executable, "-m", "benchmarks.scaling"]


def _rates(*commands: list[str]) -> np.ndarray:
    """The summed rates of commands that run at the same time."""
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    return np.sum([np.array(process.communicate()[0].split(), float) for process in processes], axis=0)


def work(threads: int) -> None:
    team = world()
    with library_threads(1):
        rates = [1 / seconds_per_sample(make_sampler(case(name), threads, team), True, 2.0) for name in CASES]
    if team.is_root:
        print(*rates)


def main() -> None:
    # Cores share caches and clocks, so unrelated processes show the most that this machine can give.
    ways = {
        "one thread": [[*WORKER, "1"]],
        "two threads": [[*WORKER, "2"]],
        "two ranks": [["mpiexec", "-n", "2", *WORKER, "1"]],
        "two unrelated processes": [[*WORKER, "1"]] * 2,
    }
    # A virtual machine's speed drifts, so the ways take turns, and each keeps its best round.
    best = np.max([[_rates(*commands) for commands in ways.values()] for _ in range(ROUNDS)], axis=0)
    rows = dict(zip(ways, best, strict=True))
    single = rows.pop("one thread")
    print(f"| Speed-up | {' | '.join(CASES)} |\n|---|---|---|")
    for label, rates in rows.items():
        print(f"| {label} | {' | '.join(f'{ratio:.2f}' for ratio in rates / single)} |")


if __name__ == "__main__":
    work(int(sys.argv[1])) if len(sys.argv) > 1 else main()
