"""Spawning attempts in water in cc-pVDZ with all electrons: `python -m benchmarks.spawning`.

The time is that of whole steps, with annihilation, and there is no deterministic core. Then come the
gain from a second thread and a second rank, and the time to 0.1 mHa from scratch with the defaults.
"""

import json
import subprocess
import sys
import time
import warnings
from typing import Any
from unittest import mock

from ase.units import Hartree

from qmcforce.errors import QMCWarning
from qmcforce.orbital.determinants.generators import KINDS
from qmcforce.orbital.determinants.tuning import ALLOWED, ATTEMPTS
from qmcforce.orbital.fciqmc.walk import FciqmcWalk
from qmcforce.runtime.parallel import world
from support.heat_molecules import HEAT
from support.single_point import evaluate

WATER = {
    "method": "fciqmc",
    "basis": "cc-pvdz",
    "ecp": None,
    "frozen_core": 0,
    "compute_forces": False,
    "seed": 1,
}
WALKERS, STEPS = 100_000, 400


def rates(**settings: Any) -> list[float]:
    """Attempts for each second over all ranks, and those of them that found empty orbitals."""
    found, measure = [0.0, 0.0, 0.0], FciqmcWalk._measure_block

    def timed(walk: FciqmcWalk, samples: int) -> list[float]:
        before, started = walk.counts.copy(), time.perf_counter()
        row = measure(walk, samples)
        found[0] += time.perf_counter() - started
        for index, own in enumerate(walk.run.team.sum(walk.counts - before)[[ATTEMPTS, ALLOWED]], 1):
            found[index] += own
        return row

    # A shorter equilibration leaves the same mixture of determinants.
    with (
        mock.patch.object(FciqmcWalk, "_measure_block", timed),
        mock.patch.multiple("qmcforce.orbital.fciqmc.walk", _BEFORE_CORE=1, _AFTER_CORE=1, _MEMORY=0.1),
        mock.patch.object(FciqmcWalk, "_check"),
    ):
        evaluate(
            HEAT["H2O"].atoms.copy(),
            **WATER,
            walkers=WALKERS,
            samples=STEPS,
            deterministic_size=0,
            **settings,
        )
    return [own / found[0] for own in found[1:]]


def launched(*commands: list[str]) -> float:
    """The sum of their rates, when they run side by side."""
    processes = [subprocess.Popen(own, stdout=subprocess.PIPE) for own in commands]
    return sum(json.loads(own.communicate()[0])[0] for own in processes)


def main() -> None:
    warnings.simplefilter("ignore", QMCWarning)  # of so few samples
    if "--rate" in sys.argv:
        own = rates(threads=1)
        print(json.dumps(own) if world().is_root else "", end="")
        return
    for kind in KINDS:
        attempts, allowed = (own / 1e6 for own in rates(threads=1, excitation_generator=kind))
        print(f"{kind}: {attempts:.1f} million attempts a second, {allowed:.1f} million allowed", flush=True)
    command = [sys.executable, "-m", __spec__.name, "--rate"]
    for _ in range(2):
        one, apart, ranks = (
            launched(command),
            launched(command, command),
            launched(["mpiexec", "-n", "2", *command]),
        )
        gains = (own / one for own in (rates(threads=2)[0], ranks, apart))
        print(
            "over one core: two threads {:.2f}, two ranks {:.2f}, two separate runs {:.2f}".format(*gains),
            flush=True,
        )
    if "--short" not in sys.argv:
        started = time.perf_counter()
        found = evaluate(HEAT["H2O"].atoms.copy(), **WATER, threads=1, target_energy_error=1e-4 * Hartree)
        correlation = (found["ladder_energies"] - found["reference_energy"]) / Hartree
        print(
            f"0.1 mHa in {time.perf_counter() - started:.0f} s: {found['ladder_walkers']} walkers give "
            f"{correlation}"
        )


if __name__ == "__main__":
    main()
