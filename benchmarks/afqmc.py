"""A walker's step against ipie's, and with forces against without: `python -m benchmarks.afqmc [NAME ...]`.

All is on one core, in cc-pVDZ with frozen cores and a time step of 0.005. A step's time includes its share of
the measurements, the combs and, with forces, of everything up to the blocks' forces. Set-up is left out.
"""

import resource
import sys
import warnings

from benchmarks.stopwatch import stopwatch
from qmcforce.calculators import QMC
from qmcforce.errors import QMCWarning
from qmcforce.orbital.afqmc.source import AuxiliaryWalk
from qmcforce.runtime.resources import library_threads
from support.cases import case
from support.ipie_peer import BLOCK, run_ipie
from support.orbital_cases import active_space_of

STEP, STEPS_PER_SAMPLE = 0.005, 20
SYSTEM = {"basis": "cc-pvdz", "ecp": None}
# Our walkers and samples, and then ipie's walkers and blocks.
SIZES = {"water": (128, 20_480, 200, 12), "benzene": (16, 1_280, 40, 4)}


def ours(name: str, **settings: object) -> float:
    walkers, samples, *_ = SIZES[name]
    calculator = QMC(
        method="afqmc",
        afqmc_timestep_au=STEP,
        population=walkers,
        samples=samples,
        threads=1,
        seed=1,
        **SYSTEM,
        **settings,
    )
    with stopwatch((AuxiliaryWalk, "advance")) as watch:
        calculator.get_potential_energy(case(name))
    return 1e6 * watch.seconds / (samples * STEPS_PER_SAMPLE)


def theirs(name: str) -> float:
    """The difference of two lengths leaves out what a run costs once."""
    hamiltonian, (*_, walkers, blocks) = active_space_of(case(name), **SYSTEM).hamiltonian, SIZES[name]
    _, short, long = (run_ipie(hamiltonian, STEP, walkers, own, 1).seconds for own in (1, 1, 1 + blocks))
    return 1e6 * (long - short) / (walkers * blocks * BLOCK)


def main() -> None:
    warnings.simplefilter("ignore", QMCWarning)  # of so few samples
    for name in sys.argv[1:] or SIZES:
        with library_threads(1):
            plain, double = (ours(name, compute_forces=False, precision=own) for own in ("single", "double"))
            with_forces, peak = ours(name), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            peer = theirs(name)
        print(
            f"{name}: ipie {peer:.0f} µs, ours {plain:.1f} µs, which is {plain / peer:.3f} of it "
            f"({double / peer:.3f} in double precision). Forces cost {with_forces / plain:.2f} times that. "
            f"Peak memory so far {peak:.2f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
