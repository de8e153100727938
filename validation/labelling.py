"""Does labelling 20 frames of h14, killed and resumed, give all 20 once, and does ASE read them back?"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from ase.io import write

from qmcforce.store.run_reader import read_run
from support.cases import hydrogen
from support.exported_labels import export_differences
from support.killing import kill_and_resume

COMMAND = [sys.executable, "-m", "qmcforce"]
FRAMES = 20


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
