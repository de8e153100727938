"""Measure what limits 128 hydrogen atoms on many ranks, and predict the efficiency. Needs an idle machine.

Two steps of dynamics are taken on one rank, with different numbers of blocks for the response. Their time is
split into what the ranks share, which is the samples and the mesh, and what each must do in full.
"""

import time
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from ase import Atoms

from benchmarks.stopwatch import stopwatch
from qmcforce.calculators import QMC
from qmcforce.errors import QMCWarning
from qmcforce.meanfield.response.cell_adjoint import CellAdjoint
from qmcforce.meanfield.response.cell_equations import CellEquations
from qmcforce.meanfield.shared_points import SharedPoints
from qmcforce.realspace.sampling.pack import Pack
from qmcforce.realspace.vmc import response_sums
from qmcforce.runtime.parallel import Team
from support.cases import case

RANKS, SAMPLES, BLOCKS = 1000, 1024, (16, 32)
# Assumed, not measured: a modest cluster network, with a tree for the latency and a pipeline for the bytes.
LATENCY, BYTES_PER_SECOND = 5e-6, 2e9
ON_THE_MESH = [
    *((SharedPoints, name) for name in ("__init__", "orbitals", "densities", "matrix", "applied")),
    (CellEquations, "_densities"),
    (CellEquations, "_matrices"),
    (CellAdjoint, "_of_moving_functions"),
]


class Split(NamedTuple):
    """In seconds."""

    sample: float
    mesh: float
    settling: float  # of the walkers, at the new geometry
    rest: float
    messages: float


def step(atoms: Atoms, blocks: int) -> Split:
    sizes, chains, run = [], {True: 0.0, False: 0.0}, Pack.run

    def counted(team: Team, array: np.ndarray) -> np.ndarray:
        sizes.append(array.nbytes)
        return array

    def timed_chain(*arguments, **keywords):
        started = time.perf_counter()
        batch = run(*arguments, **keywords)
        chains[keywords["measure"].slopes] += time.perf_counter() - started
        return batch

    atoms.rattle(0.0175, seed=blocks)
    with (
        mock.patch.object(Team, "sum", counted),
        mock.patch.object(Pack, "run", timed_chain),
        mock.patch.object(response_sums, "_FEWEST_BLOCKS", blocks),
        stopwatch(*ON_THE_MESH) as mesh,
    ):
        started = time.perf_counter()
        atoms.get_forces()
        whole = time.perf_counter() - started
    messages = 2 * (np.log2(RANKS) * len(sizes) * LATENCY + sum(sizes) / BYTES_PER_SECOND)
    diagnostics = atoms.calc.diagnostics
    rest = whole - sum(chains.values()) - mesh.seconds
    return Split(
        chains[True] / diagnostics["optimisation_samples"], mesh.seconds, chains[False], rest, messages
    )


def main() -> None:
    atoms = case("h128")
    atoms.calc = QMC(samples=SAMPLES, seed=0, threads=1)
    atoms.get_forces()
    few, many = (np.array(step(atoms, blocks)) for blocks in BLOCKS)
    print(f"A sample takes {few[0] * 1e3:.1f} ms.\n")
    print("| Samples | Blocks | Mesh, shared | Settling | Other serial work | Messages | Efficiency |")
    print("|---" * 7 + "|")
    for total in (1e5, 1e6, 1e7):
        blocks = min(total // response_sums._SAMPLES_PER_BLOCK, response_sums._MOST_BLOCKS)
        split = Split(*few + (many - few) * (blocks - BLOCKS[0]) / (BLOCKS[1] - BLOCKS[0]))
        split = split._replace(sample=few[0], settling=few[2])
        shared, serial = total * split.sample + split.mesh, split.settling + split.rest
        efficiency = (shared + serial) / (shared + RANKS * (serial + split.messages))
        listed = " | ".join(f"{seconds:.2f}" for seconds in split[1:])
        print(f"| {total:.0e} | {blocks:.0f} | {listed} | {efficiency:.0%} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", QMCWarning)  # of a degenerate shell
    main()
