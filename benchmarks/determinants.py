"""Cost of a water sample with 100 determinants, beside one. Run it on an idle machine."""

import argparse
import dataclasses

import numpy as np
from ase.units import Bohr
from pyscf import gto, mcscf, scf

from qmcforce.realspace.sampling.pack import Measure
from qmcforce.realspace.sampling.sampler import Sampler
from qmcforce.realspace.state.frame import rebased
from qmcforce.realspace.state.importing import import_wavefunction
from qmcforce.runtime.resources import library_threads
from support.cases import case
from support.sampling import make_sampler, seconds_per_sample

# (orbitals, electrons). The largest determinants are kept, so a larger space has more distinct strings.
ACTIVE_SPACES = ((6, 6), (8, 8), (10, 8))
DETERMINANTS = 100


def with_expansion(single: Sampler, method: mcscf.casci.CASCI) -> Sampler:
    """The same Jastrow factor, walkers and tuning."""
    sizes = np.abs(method.ci).ravel()
    method.ci = np.where(sizes.argsort().argsort() >= len(sizes) - DETERMINANTS, method.ci.ravel(), 0)
    (imported,), (own,) = import_wavefunction(method).parameters.orbitals, single.parameters.orbitals
    parameters = dataclasses.replace(single.parameters, orbitals=(rebased(imported, own.mean_field),))
    ensembles = [dataclasses.replace(e, electrons=e.electrons.copy()) for e in single.ensembles]
    sampler = Sampler(single.model, parameters, ensembles, 1, np.random.SeedSequence(0), None, single.team)
    sampler.prepare(lambda: None)
    sampler.run(0, Measure(), lambda *_: None, settle=30)
    return sampler


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0, help="for each timing")
    duration = parser.parse_args().seconds
    water = case("water")
    geometry = list(zip(water.symbols, water.positions / Bohr, strict=True))
    field = scf.RHF(gto.M(atom=geometry, unit="bohr", basis="ccecp-cc-pvdz", ecp="ccecp", verbose=0)).run()
    single = make_sampler(water, precision="double")
    print(
        "| Expansion | Determinants | Strings | Energy, µs | Ratio | With forces, µs | Ratio |\n"
        + "|---" * 7
        + "|"
    )
    units = [seconds_per_sample(single, forces, duration) for forces in (False, True)]
    print(f"| None | 1 | 2 | {units[0] * 1e6:.1f} | 1 | {units[1] * 1e6:.1f} | 1 |", flush=True)
    for orbitals, electrons in ACTIVE_SPACES:
        sampler = with_expansion(single, mcscf.CASCI(field, orbitals, electrons).run())
        form = sampler.trials[0].antisymmetric.form
        costs = [seconds_per_sample(sampler, forces, duration) for forces in (False, True)]
        cells = " | ".join(
            f"{cost * 1e6:.1f} | {cost / unit:.2f}" for cost, unit in zip(costs, units, strict=True)
        )
        print(
            f"| CAS({electrons}, {orbitals}) | {len(form.terms)} | {len(form.strings)} | {cells} |",
            flush=True,
        )


if __name__ == "__main__":
    with library_threads(1):
        main()
