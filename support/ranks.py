"""Run a script under the real MPI."""

import json
import subprocess
import sys
from pathlib import Path


def alone_and_on_two_ranks(script):
    """The JSON that each launch prints."""
    outputs = []
    for launch in ([], ["mpiexec", "-n", "2"]):
        command = [*launch, sys.executable, "-c", script]
        done = subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=600, check=False
        )
        assert done.returncode == 0, done.stderr
        outputs.append(json.loads(done.stdout))
    return outputs
