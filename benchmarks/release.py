"""The cost of dynamics over that of release 248fbcb, on one core. It takes half an hour of an idle machine.

The release is installed from this checkout's history into a temporary folder, and uses the same libraries.
Name some of the cases to run only those.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import jobs
from support.cases import case, hydrogen

RELEASE = "248fbcb"
CASES: dict[str, dict[str, Any]] = {
    "water": {"settings": {}, "temperature": 300, "steps": 10, "energy_samples": 4_000_000},
    "h54": {
        "settings": {"target_force_error": 0.3},
        "temperature": 1500,
        "steps": 7,
        "energy_samples": 80_000,
        "frozen_samples": 4096,
    },
    "benzene": {"settings": {}, "energy_samples": 600_000},
    # The release would take an hour to optimise these orbitals.
    "h128": {"settings": {"optimize": "jastrow", "samples": 8192}, "frozen_samples": 1024},
}
WITH_RINGS = ("water", "h54")
RATIOS = {
    "step": "a step, s",
    "first": "the first step, s",
    "cost": "σ²t, (eV/Å)² s",
    "frozen cost": "σ²t at fixed orbitals, (eV/Å)² s",
    "mean field": "the mean field after a step, s",
    "compilation": "compilation, s",
}


class Code:
    """One of the two programs, with a cache of machine code that starts empty."""

    def __init__(self, source: Path, scratch: Path) -> None:
        self._scratch = scratch
        self._environment = os.environ | {
            "PYTHONPATH": str(source),
            "QMCFORCE_CACHE_DIR": tempfile.mkdtemp(dir=scratch),
        }

    def run(self, job: str, name: str, **keywords: Any) -> dict[str, float]:
        command = [
            sys.executable,
            "-P",
            jobs.__file__,
            job,
            self._scratch / f"{name}.extxyz",
            json.dumps(keywords),
        ]
        return json.loads(subprocess.check_output(command, env=self._environment, cwd=self._scratch))


def install_release(checkout: Path, scratch: Path) -> Path:
    archive, target = scratch / "release.tar", scratch / "release"
    subprocess.run(["git", "-C", checkout, "archive", "--prefix=source/", "-o", archive, RELEASE], check=True)
    subprocess.run(["tar", "-xf", archive, "-C", scratch], check=True)
    # It has one dependency that today's code has not.
    packages = ["--no-deps", "--target", target, scratch / "source", "filelock"]
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", *packages], check=True)
    return target


def show(name: str, then: dict[str, float], now: dict[str, float]) -> None:
    def row(label: str, before: float, after: float) -> None:
        print(f"| {name}: {label} | {before:.3g} | {after:.3g} | {after / before:.2f} |", flush=True)

    for key in (key for key in RATIOS if key in then):
        row(RATIOS[key], then[key], now[key])
    for key in (key for key in (*jobs.PHASES, "samples") if key in then):
        row(f"a step's {key.replace('_', ' ')}", then[key], now[key])
    if "femtosecond" in now:
        row(
            "a femtosecond, now with the LDA as reference, s",
            then["step"] / jobs.TIMESTEP,
            now["femtosecond"],
        )
        row(f"today's classical step, and one of {jobs.BEADS} beads, s", now["step"], now["ring"])
        row("the same, with QMC on the centroid alone, s", now["step"], now["contracted"])
    if "energy" in then:
        rise, error = now["energy"] - then["energy"], np.hypot(now["energy error"], then["energy error"])
        energies = f"{then['energy']:.2f} | {now['energy']:.2f}"
        print(f"| {name}: energy, mHa per atom | {energies} | {rise:+.2f} ± {error:.2f} |", flush=True)


def main(names: list[str], scratch: Path) -> None:
    checkout = Path(__file__).parents[1]
    release, today = Code(install_release(checkout, scratch), scratch), Code(checkout, scratch)
    for name in CASES:
        case(name).write(scratch / f"{name}.extxyz")
    hydrogen(20, 1.4, seed=0).write(scratch / "h20.extxyz")
    print("| Case | The release | Now | Ratio |\n|---|---|---|---|")
    show("water", *(code.run("compilation", "water") for code in (release, today)))
    for code in (release, today):
        code.run("compilation", "h20")  # that of the cells' kernels must not count either
    for name in names:
        then = release.run("trajectory", name, **CASES[name])
        show(name, then, today.run("trajectory", name, **CASES[name], rings=name in WITH_RINGS))
    if "h128" in names:
        show("h128", *(code.run("mean_field", "h128", temperature=1500) for code in (release, today)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1:] or list(CASES), Path(folder))
