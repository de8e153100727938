"""Write a cube of liquid-like hydrogen, as a start for dynamics."""

import argparse

import numpy as np
from ase import Atoms, units

GRAMS_PER_CM3 = units.kg * 1e-27  # in amu/Å³


def hydrogen_cell(count: int, density: float, seed: int = 1) -> Atoms:
    """Each atom in turn goes to the emptiest of many random places. `density` is in g/cm³."""
    rng = np.random.default_rng(seed)
    placed = rng.random((1, 3))
    while len(placed) < count:
        places = rng.random((2000, 3))
        separations = places[:, None] - placed
        room = np.linalg.norm(separations - np.rint(separations), axis=-1).min(axis=1)
        placed = np.vstack([placed, places[room.argmax()]])
    edge = np.cbrt(Atoms(f"H{count}").get_masses().sum() / (density * GRAMS_PER_CM3))
    return Atoms(f"H{count}", scaled_positions=placed, cell=3 * [edge], pbc=True)


def atom_count(word: str) -> int:
    if int(word) < 2 or int(word) % 2:
        raise argparse.ArgumentTypeError(f"must be an even number, for as many up as down spins, not {word}")
    return int(word)


def density(word: str) -> float:
    if not 0.01 <= float(word) <= 100:
        raise argparse.ArgumentTypeError(f"must be between 0.01 and 100 g/cm³, not {word}")
    return float(word)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", metavar="CELL.xyz")
    parser.add_argument("--atoms", type=atom_count, default=14)
    parser.add_argument("--density", type=density, default=1.6, help="in g/cm³ (default: 1.6)")
    arguments = parser.parse_args()
    hydrogen_cell(arguments.atoms, arguments.density).write(arguments.output)
