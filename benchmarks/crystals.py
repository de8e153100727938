"""Diamond on one core: the mean field, a sample beside PyQMC's, and splines. Run it on an idle machine."""

import argparse
import resource
import time

import numpy as np
from ase import Atoms
from pyscf.pbc import dft
from pyscf.pbc.dft import multigrid

from qmcforce.calculators import QMC
from qmcforce.meanfield.forces import cell_slopes
from qmcforce.realspace.projection.population import Propagator, make_population
from qmcforce.realspace.projection.schemes import plan_projection
from qmcforce.runtime.resources import library_threads
from qmcforce.settings import Settings
from support import solids
from support.cell_oracles import pyscf_cell
from support.cell_slopes import solved
from support.sampling import make_sampler, seconds_per_sample


def rattled(repeats: int) -> Atoms:
    atoms = solids.diamond(repeats)
    atoms.rattle(0.03, seed=1)
    return atoms


def mean_field() -> None:
    solved(rattled(0), (0, 0, 0))  # loads the kernels
    for name, atoms in (("8", rattled(1)), ("64, perfect", solids.diamond(2)), ("64", rattled(2))):
        started = time.process_time()
        system, field, kpoint = solved(atoms, (0, 0, 0))
        middle, peak = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        cell_slopes(system, "lda", field, kpoint)
        print(
            f"{name}: {middle - started:.1f} s, {peak:.2f} GB so far; slopes "
            f"{time.process_time() - middle:.1f} s",
            flush=True,
        )


def pyscf_multigrid() -> None:
    system, field, _ = solved(rattled(1), (0, 0, 0))
    started, method = time.process_time(), dft.RKS(pyscf_cell(system, 120), xc="lda,pz")
    method._numint = multigrid.MultiGridNumInt2(method.cell)
    core, middle = method.get_hcore(), time.process_time()
    method.get_hcore = lambda *_: core
    miss = 1e3 * (method.kernel() - field.energy) / 8
    print(
        f"PySCF, 8: {time.process_time() - started:.0f} s, {middle - started:.0f} for the cores; {miss:+.3f} "
        "mHa/atom"
    )


def from_scratch() -> None:
    atoms = rattled(1)
    QMC(optimize="none", samples=64, seed=1, threads=1).get_forces(atoms)
    atoms.calc, started = QMC(target_force_error=0.3, seed=1, threads=1), time.process_time()
    atoms.get_stress()
    print(f"8 to 0.3 eV/Å: {time.process_time() - started:.0f} s, {atoms.calc.results['samples']} samples")


def samples() -> None:
    from benchmarks import yardstick

    for repeats in (1, 2):
        sampler = make_sampler(atoms := rattled(repeats))
        energy, forces = (seconds_per_sample(sampler, own) for own in (False, True))
        unit = yardstick.seconds_per_sample(atoms, basis=sampler.model.system.mol.basis, steps=1)
        print(
            f"{len(atoms)}: {energy * 1e6:.0f} µs, with forces {forces * 1e6:.0f}; PyQMC {unit * 1e6:.0f}; "
            f"{forces / unit:.3f}",
            flush=True,
        )


def splines() -> None:
    """The time with splines over that without."""
    cases = {"2 C": solids.diamond(), "8 C": solids.diamond(1), "16 C": solids.diamond().repeat(2)}
    cases |= {
        "54 C": solids.diamond().repeat(3),
        "8 LiH": solids.lithium_hydride(True),
        "6 ice": solids.ice(),
    }
    for name, atoms in cases.items():
        times = []
        for wanted in (False, True):
            sampler = make_sampler(atoms, splines=wanted)
            sampler.sweeps = 4
            times.append(
                [
                    seconds_per_sample(sampler, True, 1.0),
                    *(_generation(atoms, own, wanted) for own in ("dmc", "lrdmc")),
                ]
            )
        print(f"{name}: VMC with forces, DMC, LRDMC", np.round(np.divide(*times[::-1]), 2), flush=True)


def _generation(atoms: Atoms, method: str, wanted: bool) -> float:
    sampler = make_sampler(atoms, splines=wanted, method=method)
    (scheme,) = plan_projection(sampler.model.system, Settings.create(method=method))
    walk, trial = (
        Propagator(sampler.trials[0], sampler.model.hamiltonian, np.random.SeedSequence(0)),
        sampler.trials[0],
    )
    rules, population = (
        scheme.rules(scheme.whole_duration(0.01, False), 0.0),
        make_population(sampler.ensembles[0].electrons[None]),
    )
    walk.prepare(trial, rules, lambda: None)
    started, count = time.process_time(), 0
    while time.process_time() - started < 0.7:
        walk.run(trial, rules, population.copy(), 2)
        count += 1
    return (time.process_time() - started) / count


PARTS = {
    own.__name__.replace("_", "-"): own
    for own in (mean_field, pyscf_multigrid, from_scratch, samples, splines)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of: {', '.join(PARTS)}")
    with library_threads(1):
        for part in parser.parse_args().parts:
            PARTS[part]()
