"""Reading the results of a calculator."""

from __future__ import annotations

import sys
from typing import Any

import ase.parallel
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.outputs import Properties, all_outputs

from qmcforce.dynamics._noise import NoiseFinder, Results
from qmcforce.dynamics._reaching import forget_stale_results
from qmcforce.dynamics._wrappers import wrapping_of
from qmcforce.errors import InputError, RunError


def evaluate(atoms: Atoms, finder: NoiseFinder | None = None, with_stress: bool = False) -> Results:
    """The results at this geometry, for the price of one evaluation. Constraints are not applied.

    `with_stress` asks for it from a calculator that can give it, but only does when asked.
    """
    results = results_of(calculator := calculator_of(atoms), atoms, finder or NoiseFinder())
    if with_stress and "stress" in getattr(calculator, "implemented_properties", ()):
        results["stress"] = atoms.get_stress(apply_constraint=False)
    return checked(results, len(atoms))


def results_of(calculator: Any, atoms: Atoms, finder: NoiseFinder) -> Results:
    """At least the energy and the forces. A wrapper's come with the errors of the calculators inside it."""
    if is_wrapper := bool(wrapping_of(calculator).parts):
        forget_stale_results(calculator)
    forces = calculator.get_forces(atoms)
    results = {**getattr(calculator, "results", {}), "forces": forces}
    if is_wrapper:
        results |= finder.errors_of(calculator, len(atoms))
    if is_wrapper or "energy" not in results:
        results["energy"] = calculator.get_potential_energy(atoms)
    return results


def calculator_of(atoms: Atoms) -> Any:
    if atoms.calc is None:
        raise InputError("the atoms have no calculator: set atoms.calc first")
    return atoms.calc


def checked(results: Results, atom_count: int) -> Results:
    """A private copy of the plain values among `results`, once they are known to be fit to move atoms."""
    for name in ("energy", "forces", "stress", "forces_covariance", "forces_stress_covariance"):
        if results.get(name) is not None and not np.isfinite(results[name]).all():
            raise RunError(f"the calculator returned {name} with values that are not finite")
    size = 3 * atom_count
    covariance = results.get("forces_covariance")
    if covariance is not None and np.shape(covariance) != (size, size):
        raise InputError(f"forces_covariance must have shape {(size, size)}, not {np.shape(covariance)}")
    return {
        name: np.array(value) if isinstance(value, np.ndarray) or name.endswith("covariance") else value
        for name, value in results.items()
        if isinstance(value, np.ndarray | np.generic | float | int | str)
        or (name.endswith("covariance") and value is not None)
    }


class _Held(SinglePointCalculator):
    def export_properties(self) -> Properties:
        """ASE refuses names that it does not know, such as those of the errors."""
        return Properties({name: value for name, value in self.results.items() if name in all_outputs})


def holding(atoms: Atoms, results: Results) -> SinglePointCalculator:
    """A calculator that answers with `results` at this geometry, and never computes."""
    calculator = _Held(atoms)
    calculator.results.update(results)
    return calculator


def default_communicator() -> Any:
    """The ranks of this launch.

    ASE settles its own `world` at first use. If that came before mpi4py was imported, as it does in a
    script that reads a structure first, every rank would take itself for the root and write the files.
    """
    if "mpi4py.MPI" in sys.modules and ase.parallel.MPI4PY().size > 1:
        return ase.parallel.MPI4PY()
    return ase.parallel.world
