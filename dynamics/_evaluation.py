"""Reading a calculator: its results, and the state it needs to continue."""

from __future__ import annotations

import sys
from typing import Any

import ase.parallel
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from qmcforce.errors import InputError, RunError

Results = dict[str, Any]
SavedState = dict[str, Any]


def evaluate(atoms: Atoms) -> Results:
    """The results at this geometry, for the price of one evaluation. Constraints are not applied."""
    forces = calculator_of(atoms).get_forces(atoms)
    results = {**getattr(atoms.calc, "results", {}), "forces": forces}
    if "energy" not in results:
        results["energy"] = atoms.calc.get_potential_energy(atoms)
    return checked(results, len(atoms))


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


def holding(atoms: Atoms, results: Results) -> SinglePointCalculator:
    """A calculator that answers with `results` at this geometry, and never computes."""
    calculator = SinglePointCalculator(atoms)
    calculator.results.update(results)
    return calculator


def calculator_state(calculator: Any) -> SavedState | None:
    return calculator.get_state() if hasattr(calculator, "get_state") else None


def restore_calculator(calculator: Any, state: SavedState | None) -> None:
    if state is not None:
        calculator.set_state(state)


def default_communicator() -> Any:
    """The ranks of this launch.

    ASE settles its own `world` at first use. If that came before mpi4py was imported, as it does in a
    script that reads a structure first, every rank would take itself for the root and write the files.
    """
    if "mpi4py.MPI" in sys.modules and ase.parallel.MPI4PY().size > 1:
        return ase.parallel.MPI4PY()
    return ase.parallel.world
