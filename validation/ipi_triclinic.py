"""Energy, forces and pressure that reach the real i-PI, against direct calls in a triclinic cell."""

from __future__ import annotations

import tempfile
from pathlib import Path

from support.ipi_deviations import largest_deviations


def main() -> int:
    worst = 0.0
    for batch_size in (1, 3):
        with tempfile.TemporaryDirectory() as folder:
            options = f"<batch_size> {batch_size} </batch_size>"
            deviations = largest_deviations(Path(folder), beads=4, steps=50, socket_options=options)
        print(f"batch size {batch_size}:", ", ".join(f"{name} {x:.1e}" for name, x in deviations.items()))
        worst = max(worst, *deviations.values())
    return 0 if worst < 1e-8 else 1


if __name__ == "__main__":
    raise SystemExit(main())
