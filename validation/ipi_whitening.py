"""The real i-PI's temperature in noisy harmonic wells, with and without whitening."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

from qmcforce.errors import QMCWarning
from support.ipi_temperatures import measure_temperatures


def main() -> int:
    holds = True
    for beads, whiten, whitened, steps in (
        (1, 1.0, False, 3000),
        (1, 1.0, True, 10000),
        (4, 2.0, True, 3000),
    ):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("error" if whitened else "ignore", QMCWarning)
            run = {"beads": beads, "whiten": whiten, "whitened": whitened, "steps": steps}
            t = measure_temperatures(Path(folder), molecules=8, timestep_fs=0.4, tau_fs=10.0, **run)
        print(
            f"{beads} bead(s), {'whitened, cl' if whitened else 'raw noise, langevin'}: T/T0 = "
            f"{t.kinetic:.4f} ± {t.kinetic_error:.4f} (kinetic), {t.potential:.4f} ± {t.potential_error:.4f} "
            f"(potential); the client predicts {1 + t.predicted_heating:.4f}",
            flush=True,
        )
        if whitened:
            holds &= max(abs(t.kinetic - 1), abs(t.potential - 1)) < 0.03
            holds &= max(t.kinetic_error, t.potential_error) < 0.01
        else:
            holds &= t.kinetic > 1.1
            holds &= abs(t.potential / t.expected_potential - 1 - t.predicted_heating) < 4 * t.potential_error
    return 0 if holds else 1


if __name__ == "__main__":
    raise SystemExit(main())
