"""How far the energy, forces and pressure that reach the real i-PI are from those of direct calls."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.emt import EMT
from ase.units import Bohr, Hartree

from support.ipi_server import read_properties, serve

CELL = [[3.7, 0, 0], [0.9, 3.9, 0], [-0.6, 1.1, 4.2]]
FRACTIONS = [[0.02, 0.01, 0.05], [0.48, 0.55, 0.03], [0.53, 0.04, 0.46], [0.01, 0.47, 0.54]]
IPI_ORDER = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])


def largest_deviations(folder: Path, beads: int, **server: Any) -> dict[str, float]:
    """The largest differences over all steps and beads, in eV, eV/Å and eV/Å³."""
    atoms = Atoms("CuAgNiAu", scaled_positions=FRACTIONS, cell=CELL, pbc=True)
    vectors = [f"atom_{v}({atom};{bead})" for v in "xf" for bead in range(beads) for atom in range(4)]
    properties = ", ".join(["potential", "pressure_md", "kstress_md", "virial_md", *vectors])
    # The client must take its cell from i-PI, so its own structure gets another.
    own = Atoms(atoms.symbols, cell=[5, 5, 5], pbc=True, calculator=EMT())
    serve(folder, atoms, {"beads": beads, "properties": properties, **server}, client_atoms=own)

    deviations = []
    for row in read_properties(folder):
        energy, pressure, kinetic, virial, rest = np.split(row, [1, 2, 8, 14])
        positions, forces = rest.reshape(2, beads, 4, 3)
        direct = [Atoms(atoms.symbols, x * Bohr, cell=CELL, pbc=True, calculator=EMT()) for x in positions]
        # i-PI averages the energy over beads, but sums the virial.
        stress = np.sum([bead.get_stress(voigt=False) for bead in direct], axis=0)
        differences = (
            energy * Hartree - np.mean([bead.get_potential_energy() for bead in direct]),
            forces * Hartree / Bohr - [bead.get_forces() for bead in direct],
            (pressure - kinetic[:3].mean()) * Hartree / Bohr**3 + np.trace(stress) / 3,
            virial * Hartree / Bohr**3 + stress[IPI_ORDER],
        )
        deviations.append([np.abs(difference).max() for difference in differences])
    return dict(zip(("energy", "forces", "pressure", "stress"), np.max(deviations, axis=0), strict=True))
