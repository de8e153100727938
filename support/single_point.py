"""One evaluation with the calculator."""

from typing import Any

from ase import Atoms

from qmcforce.calculators import QMC

BARE_HARTREE_FOCK = {"mean_field": "hf", "jastrow": False, "optimize": "none"}


def evaluate(atoms: Atoms, **settings: Any) -> dict[str, Any]:
    atoms.calc = QMC(**settings)
    atoms.get_potential_energy()
    return atoms.calc.results
