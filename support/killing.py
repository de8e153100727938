"""Kill a command part of the way through, and resume it."""

import subprocess
import time
from pathlib import Path

import psutil

from qmcforce.store.run_reader import read_run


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
