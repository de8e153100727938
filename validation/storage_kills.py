"""Do runs that are killed at random moments, and resumed, have the frames of an undisturbed run?"""

from __future__ import annotations

import argparse
import os
import signal
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import numpy as np

import qmcforce.calculators
from qmcforce.store.run_reader import read_run
from support import damage, model_command


def attempt(words: list[str], seconds: float | None) -> bool:
    """Whether a SIGKILL after that time struck the command. It is forked, to spare it the imports."""
    if (child := os.fork()) == 0:
        try:
            status, said = damage.command(*words)
            if "warning" in said or (status and "not converged" not in said):
                raise RuntimeError(said)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    if seconds is not None:
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code not in (0, -signal.SIGKILL):
        raise SystemExit(f"qmcforce {' '.join(words)} failed")
    return code != 0


def campaign(kind: str, folder: Path, frames: int, kills: int, rng: np.random.Generator) -> Counter[str]:
    """Whole runs from start to end, until that many kills have struck."""
    qmcforce.calculators.QMC = damage.KINDS[kind]
    calm, struck = folder / "calm.h5", folder / "struck.h5"
    words = damage.words_of(kind, struck, frames)
    damage.command(*words)  # loads all that the command needs
    struck.unlink()
    started = time.monotonic()
    attempt(damage.words_of(kind, calm, frames), None)
    window, tally = (time.monotonic() - started) / 2, Counter[str]()
    expected = {*folder.iterdir(), struck}
    while tally["kills"] < kills:
        while attempt(words, rng.uniform(0, window) if tally["kills"] < kills else None):
            tally["kills"] += 1
            tally["leaving a draft"] += any(folder.glob(".*.part"))
        tally["runs"] += 1
        same = read_run(struck).frame_count == frames and not model_command.differing(calm, struck)
        tally["different"] += not same
        tally["stray files"] += len(set(folder.iterdir()) - expected)
        struck.unlink()
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="for each kind of run")
    parser.add_argument("--kinds", nargs="+", choices=damage.KINDS, default=list(damage.KINDS))
    parser.add_argument("--frames", type=int, default=70, help="the file has to grow after 64")
    arguments = parser.parse_args()
    total, rng = Counter[str](), np.random.default_rng(0)
    for kind in arguments.kinds:
        with tempfile.TemporaryDirectory() as folder:
            tally = campaign(kind, Path(folder), arguments.frames, arguments.kills, rng)
        total.update(tally)
        print(f"{kind:10}", ", ".join(f"{name}: {count}" for name, count in tally.items()), flush=True)
    print(f"{'all':10}", ", ".join(f"{name}: {count}" for name, count in total.items()))
    return int(bool(total["different"] or total["stray files"]))


if __name__ == "__main__":
    raise SystemExit(main())
