"""Does NoisyRelax find known minima, and do independent runs scatter as its error bars say?"""

from __future__ import annotations

import argparse

from support.model_relaxations import calibration


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    runs = parser.parse_args().runs
    holds = True
    print(f"{'':18} converged  steps  RMS miss (Å)  miss / error bar")
    for name in ("H2", "water", "well", "well, fixed noise", "soft well"):
        converged, steps, miss, ratio = calibration(name, runs)
        holds &= converged == 1 and 2 / 3 < ratio < 3 / 2
        print(f"{name:18} {converged:9.0%} {steps:6.1f} {miss:13.4f} {ratio:17.2f}", flush=True)
    return 0 if holds else 1


if __name__ == "__main__":
    raise SystemExit(main())
