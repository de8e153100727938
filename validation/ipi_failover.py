"""Two clients serve four beads of the real i-PI, and one is killed in the middle of an evaluation."""

from __future__ import annotations

import tempfile
from pathlib import Path

from support.ipi_killed_client import run_with_a_killed_client


def main() -> int:
    holds = True
    for tcp in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            outcome = run_with_a_killed_client(Path(folder), steps=200, kill_at=151, tcp=tcp)
        print("TCP:" if tcp else "UNIX:", outcome)
        holds &= outcome.holds
    return 0 if holds else 1


if __name__ == "__main__":
    raise SystemExit(main())
