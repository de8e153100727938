"""Water in cc-pVDZ against PyQMC: core time to an optimised wavefunction, and to a given DMC error."""

import time
import warnings
from typing import Any

import numpy as np
from ase.units import Hartree
from pyqmc import api
from pyqmc.method.dmc import dmc_propagate
from pyqmc.observables.accumulators import EnergyAccumulator

from benchmarks.yardstick import orbitals
from qmcforce.calculators import QMC
from qmcforce.runtime.resources import library_threads
from support.cases import case

WALKERS, ITERATIONS, TIME_STEP, DMC_STEPS = 1000, 6, 0.01, 40
# PyQMC takes five times as many blocks by default, which these energies do not need.
_BRIEF = {"vmcoptions": {"nblocks": 2}, "warmup_options": {"nblocks": 1}}
OURS = {"mean_field": "hf", "threads": 1, "seed": 0}


def _timed(function: Any, *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    started = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - started, result


def optimise_ours() -> QMC:
    """At a loose target, which is enough to pass PyQMC's energy."""
    calculator = QMC(optimize="jastrow", compute_forces=False, target_energy_error=0.3, **OURS)
    calculator.get_potential_energy(case("water"))
    seconds = calculator.diagnostics["seconds_optimisation"] + calculator.diagnostics["seconds_equilibration"]
    calculator.set(optimize="none", samples=100_000)
    energy = calculator.get_potential_energy(case("water")) / Hartree
    print(
        f"qmcforce optimises in {seconds:.1f} s to {energy:.4f} "
        f"± {calculator.results['energy_error'] / Hartree:.4f} Ha"
    )
    return calculator


def main() -> None:
    molecule, field = orbitals(case("water"))
    wavefunction, free = api.generate_wf(molecule, field)
    walkers, gradient = (
        api.initial_guess(molecule, WALKERS),
        api.gradient_generator(molecule, wavefunction, free),
    )
    seconds, (_, steps) = _timed(
        api.line_minimization, wavefunction, walkers, gradient, max_iterations=ITERATIONS, **_BRIEF
    )
    energies = " ".join(f"{step['energy']:.3f}" for step in steps)
    print(
        f"PyQMC takes {seconds / ITERATIONS:.1f} s per iteration, "
        f"with the energies {energies} ± {steps[-1]['energy_error']:.3f} Ha"
    )
    ours = optimise_ours()

    # Both follow the same diffusion, so a given error takes a number of steps in proportion to the variance.
    energy, reference = EnergyAccumulator(molecule), steps[-1]["energy"]
    arguments = wavefunction, walkers, np.ones(WALKERS), TIME_STEP, 10.0, reference, reference, DMC_STEPS
    theirs = _timed(dmc_propagate, *arguments, accumulators={"energy": energy})[0] / (WALKERS * DMC_STEPS)
    variance = np.mean(
        [energy(api.vmc(wavefunction, walkers, nblocks=1)[1], wavefunction)["total"].var() for _ in range(5)]
    )
    print(f"PyQMC's DMC: {theirs * 1e6:.0f} µs per walker and step, variance {variance:.2f} Ha²")
    for method in ({"method": "dmc", "dmc_timestep_au": TIME_STEP}, {"method": "lrdmc"}):
        for forces in (False, True):
            (calculator,) = ours.spawn(1)
            calculator.set(samples=20_000, compute_forces=forces, **method)
            calculator.get_potential_energy(case("water"))
            results, seconds = calculator.results, calculator.diagnostics["seconds_sampling"]
            # A sample is 0.2/Ha of one walker, and each first equilibrates for 10/Ha.
            per_step = (
                seconds * TIME_STEP / (0.2 * results["samples"] + 10 * calculator.diagnostics["walkers"])
            )
            own_variance = results["variance"] / Hartree**2
            print(
                f"{method['method']}{' with forces' * forces}: {per_step * 1e6:.1f} µs per {TIME_STEP}/Ha, "
                f"variance {own_variance:.2f} Ha², error {results['energy_error'] / Hartree:.4f} Ha; "
                f"time for a given error over PyQMC's {per_step * own_variance / (theirs * variance):.3f}"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with library_threads(1):
        main()
