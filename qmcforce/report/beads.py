"""The report on the file of `qmcforce ipi --output`."""

from __future__ import annotations

import json

from ase import Atoms

from qmcforce.report import advice
from qmcforce.report.content import Report, Table, settings_table, structure_table
from qmcforce.store.tree import Tree


def describe(contents: Tree) -> Report:
    atoms, settings = Atoms(contents["numbers"], pbc=contents["pbc"]), json.loads(contents["parameters"])
    rows, warnings = [], advice.about_setup(atoms, settings)
    for entry in contents["beads"]:
        state, bead = entry["state"], str(entry["bead"])
        converged = (state.get("wavefunction") or {}).get("optimisation", {}).get("converged")
        rows.append(
            (bead, str(state.get("evaluations", "")), {True: "yes", False: "no", None: ""}[converged])
        )
        if converged is False:
            warnings.append(
                f"The last optimisation of bead {bead} did not converge; its forces may be biased."
            )
    return Report(
        f"{atoms.get_chemical_formula()}: forces for i-PI",
        f"{contents['evaluations']} evaluations so far. This file holds the beads' wavefunctions; "
        "the trajectory and its averages are in i-PI's own output.",
        warnings,
        [Table("Beads", rows, ("Bead", "Evaluations", "Optimisation converged"))],
        inputs=[settings_table("Settings", settings), structure_table(atoms)],
    )
