"""Compare exported labels with the run file that they came from."""

from pathlib import Path

import numpy as np
from ase.io import read

from qmcforce.store.run_reader import read_run


def export_differences(run: Path | str, export: Path | str) -> list[str]:
    """The quantities in which ASE's reading of the export differs from the run file, by so much as a bit."""
    columns, different = read_run(run).frames, set()
    rows = sorted(np.flatnonzero(columns["failure"] == ""), key=lambda row: columns["frame"][row])
    for row, atoms in zip(rows, read(export, ":"), strict=True):
        found = atoms.calc.results | atoms.info | atoms.arrays | {"cell": atoms.cell.array}
        names = ["frame", "numbers", "positions", "cell", "energy", "energy_error", "forces", "forces_error"]
        for name in names + ["stress", "stress_error"] * bool(atoms.pbc.all()):
            stored = columns[name][row]
            if not np.array_equal(
                found[name], stored[: len(atoms)] if name in atoms.arrays or name == "forces" else stored
            ):
                different.add(name)
    return sorted(different)
