"""Crystals, slabs and wires for the tests, the validation and the benchmarks."""

import numpy as np
from ase import Atoms
from ase.build import bulk, graphene


def rattled(atoms: Atoms) -> Atoms:
    atoms.rattle(0.04, seed=1)
    return atoms


def diamond(repeats: int = 0, a: float = 3.567) -> Atoms:
    """The primitive cell, or so many cubic ones along each side."""
    return bulk("C", "diamond", a=a, cubic=bool(repeats)).repeat(repeats or 1)


def lithium_hydride(cubic: bool = False) -> Atoms:
    return bulk("LiH", "rocksalt", a=4.08, cubic=cubic)


def ice() -> Atoms:
    """Cubic ice with ordered protons: two molecules, on the sites of diamond."""
    oxygens = bulk("O", "diamond", a=6.36)
    bonds = 0.98 / np.sqrt(3) * np.array([[1, 1, 1], [-1, -1, 1], [1, -1, 1], [-1, 1, 1]])
    hydrogens = np.repeat(oxygens.positions, 2, axis=0) + bonds
    return oxygens + Atoms("H4", hydrogens)


def boron_nitride_sheet() -> Atoms:
    return graphene("BN", a=2.504, vacuum=5.0)


def hydrogen_chain(count: int, spacing: float, staggered: bool = False) -> Atoms:
    """A wire along x, whose moments may alternate."""
    positions = np.outer(np.arange(count), [spacing, 0, 0])
    moments = (-1.0) ** np.arange(count) if staggered else None
    return Atoms(
        f"H{count}", positions, cell=[count * spacing, 0, 0], pbc=(True, False, False), magmoms=moments
    )


def polarised_carbon() -> Atoms:
    """Diamond that is stretched until each atom keeps two unpaired electrons."""
    atoms = diamond(a=5.6)
    atoms.set_initial_magnetic_moments([2, 2])
    return atoms
