"""Does the default optimisation converge from scratch in dense hydrogen, and lower the variance fivefold?"""

import sys
from functools import partial
from typing import Any

import numpy as np
from ase.units import Hartree

from support.cases import hydrogen
from support.single_point import evaluate
from validation.common import run_checks


def converges(n_atoms: int, r_s: float, number: int, run: dict[str, Any]) -> bool:
    """Odd numbers are molecular. The loose force target leaves the optimiser at its least effort."""
    atoms = hydrogen(n_atoms, r_s, seed=number, molecular=number % 2 == 1)
    results = evaluate(atoms, target_force_error=0.5, **run)
    report = atoms.calc.diagnostics
    bare = evaluate(
        atoms, jastrow=False, optimize="none", compute_forces=False, samples=200_000 // n_atoms, **run
    )
    gain = bare["variance"] / results["variance"]
    print(
        f"r_s = {r_s:.2f}, {results['energy'] / n_atoms / Hartree:.4f} Ha/atom, variance / {gain:.1f}; "
        f"{report['optimisation_iterations']} steps, {report['optimisation_samples']} samples, "
        f"{report['optimisation_rejected_steps']} taken back, converged: {report['optimisation_converged']}",
        flush=True,
    )
    return report["optimisation_converged"] and gain >= 5


CHECKS = {f"h14-{k}": partial(converges, 14, r_s, k) for k, r_s in enumerate(np.linspace(1.2, 1.8, 10))}
CHECKS |= {f"h54-{k}": partial(converges, 54, r_s, k) for k, r_s in enumerate((1.2, 1.5, 1.8))}

if __name__ == "__main__":
    sys.exit(run_checks(__doc__, CHECKS))
