"""Peak memory: of benzene as the samples grow, and of an optimisation step for up to 256 hydrogen atoms."""

import resource

import numpy as np

from qmcforce.calculators import QMC
from qmcforce.realspace.optimize.gradient import sample_gradient
from qmcforce.realspace.optimize.parametrisation import Parametrisation
from support.cases import case
from support.sampling import make_sampler


def report(label: str) -> None:
    print(
        f"{label}: peak so far {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.3f} GB", flush=True
    )


def main() -> None:
    benzene, calculator = case("benzene"), QMC(optimize="none", sweeps_per_sample=1, seed=0)
    for samples in (2_000, 20_000):
        calculator.set(samples=samples)
        calculator.get_forces(benzene)
        report(f"benzene, {samples} samples")
    for name in ("benzene", "h128", "h256"):
        atoms = case(name)
        if atoms.pbc.any():
            QMC(optimize="none", samples=16, seed=0).get_forces(atoms)
            report(f"{name}, mean field and sampling")
        # Every step of an optimisation needs the same memory, whatever its number of samples.
        sampler = make_sampler(atoms, threads=2)
        system = sampler.model.system
        parametrisation = Parametrisation(sampler.parameters, (system.n_up, system.n_down), orbitals=True)
        step = parametrisation.step(
            np.zeros(parametrisation.size),
            sample_gradient(sampler, 128, parametrisation.directions, True, True),
            128,
        )
        sampler.use(parametrisation.parameters(step.change / np.sqrt(step.squared_length)))
        report(f"{name}, one optimisation step of {parametrisation.size} parameters")


if __name__ == "__main__":
    main()
