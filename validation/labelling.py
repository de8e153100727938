"""Does labelling 20 frames of h14, killed and resumed, give all 20 once, and does ASE read them back?"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from ase.io import read, write

from qmcforce.store.run_reader import read_run
from support.cases import hydrogen

COMMAND = [sys.executable, "-m", "qmcforce"]
FRAMES = 20


def kill_and_resume(command: list, output: Path, at_frames: list[int]) -> int:
    """Kill the command whenever `output` reaches one of these lengths. Returns how many kills struck."""
    words, struck = [*command, "--output", output, "--resume"], 0
    for count in at_frames:
        process = psutil.Popen(words)
        while process.poll() is None:
            if output.exists() and read_run(output, names=()).frame_count >= count:
                family = [*process.children(recursive=True), process]
                for member in family:
                    member.kill()
                psutil.wait_procs(family)
                struck += not read_run(output, names=()).closed
                break
            time.sleep(0.01)
    subprocess.run(words, check=True)
    return struck


def export_differences(run: Path | str, export: Path | str) -> list[str]:
    """The quantities in which ASE's reading of the export differs from the run file, by so much as a bit."""
    columns, different = read_run(run).frames, set()
    rows = sorted(np.flatnonzero(columns["failure"] == ""), key=lambda row: columns["frame"][row])
    for row, atoms in zip(rows, read(export, ":"), strict=True):
        found = atoms.calc.results | atoms.info | atoms.arrays | {"cell": atoms.cell.array}
        names = ["frame", "numbers", "positions", "cell", "energy", "energy_error", "forces", "forces_error"]
        for name in names + ["stress", "stress_error"] * bool(atoms.pbc.all()):
            stored = columns[name][row]
            if not np.array_equal(
                found[name], stored[: len(atoms)] if name in atoms.arrays or name == "forces" else stored
            ):
                different.add(name)
    return sorted(different)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to `qmcforce label`.")
    parser.add_argument("--ranks", type=int, default=1)
    arguments, options = parser.parse_known_args()
    launcher = ["mpiexec", "-n", str(arguments.ranks)] if arguments.ranks > 1 else []
    with tempfile.TemporaryDirectory() as name:
        frames, run, export = (Path(name, file) for file in ("frames.xyz", "run.h5", "labels.xyz"))
        write(frames, [hydrogen(14, 1.4, seed) for seed in range(FRAMES)])
        settings = ["--samples", "256", "--threads", "1", "--seed", "1", *options]
        struck = kill_and_resume([*launcher, *COMMAND, "label", frames, *settings], run, [3, 9, 15])
        subprocess.run([*COMMAND, "export", run, export], check=True)
        columns, different = read_run(run).frames, export_differences(run, export)
    once = sorted(columns["frame"]) == list(range(FRAMES)) and not any(columns["failure"])
    steps = columns["diagnostics.optimisation_iterations"]
    print(
        f"{struck} kills; all {FRAMES} frames once: {once}; "
        f"export differs in: {', '.join(different) or 'nothing'}; "
        f"optimisation steps: {steps[0]:.0f} for the first frame, {steps[1:].mean():.1f} for the others"
    )
    return int(not (struck == 3 and once and not different))


if __name__ == "__main__":
    sys.exit(main())
