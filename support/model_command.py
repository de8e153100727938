"""The command, with a noisy model in place of QMC: `python -m support.model_command md ...`."""

import multiprocessing
import os
import sys
import time

import numpy as np
from ase.io import write

import qmcforce.calculators
from qmcforce.cli.main import main
from qmcforce.store.run_reader import read_run
from support.models import WATER, SpawningModel, elastic_cell, elastic_cell_atoms

# The model's noise cannot be steered, so this small fmax keeps a relaxation going for hundreds of steps.
COMMANDS = {
    "langevin2": ["md", "--integrator", "langevin2", "--temperature", "300"],
    "langevin1": ["md", "--integrator", "langevin1", "--temperature", "300"],
    "pioud": ["md", "--integrator", "pioud", "--temperature", "300", "--beads", "3"],
    "relax": ["relax", "--fmax", "0.001"],
}


def _exact(atoms):
    return elastic_cell(atoms) if atoms.pbc.any() else WATER.exact(atoms)


def _factor(atoms):
    return 0.05 * (elastic_cell_atoms().calc.factor if atoms.pbc.any() else WATER.factor(atoms))


def model(seed, **_):
    return SpawningModel(_exact, _factor, blocks=32, seed=seed)


def write_cell(path):
    write(path, elastic_cell_atoms().copy())
    return str(path)


def command(method, output, steps, *extra, structure="H2O"):
    return [*COMMANDS[method], structure, "--output", str(output), "--steps", str(steps), *extra]


def run(words):
    qmcforce.calculators.QMC = model
    return main(words)


def _run_quietly(words):
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    sys.exit(run(words))


def start(words):
    """The command in a process of its own, forked from a server that has done the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "qmcforce.runs.job", "qmcforce.structure.reading", "ase.build"])
    process = context.Process(target=_run_quietly, args=(words,))
    process.start()
    return process


def wait_for_frames(process, output, count):
    """Reads the file while it is being written, which must work at any moment."""
    while process.is_alive():
        if output.exists() and read_run(output, names=["step"]).frame_count >= count:
            return
        time.sleep(0.005)


def differing(first, second):
    """The quantities in which two run files differ, by so much as a bit."""
    one, other = read_run(first).frames, read_run(second).frames
    return [
        name
        for name in one | other
        if name not in one or name not in other or one[name].tobytes() != other[name].tobytes()
    ]


def kill_and_resume(method, folder, steps, kills, *extra, structure="H2O"):
    """Returns how many SIGKILLs struck a live run, and the quantities that differ from an undisturbed one."""
    calm, struck = folder / f"{method}-calm.h5", folder / f"{method}-struck.h5"
    start(command(method, calm, steps, "--seed", "11", *extra, structure=structure)).join()
    words = command(method, struck, steps, "--seed", "11", "--resume", *extra, structure=structure)
    rng, landed = np.random.default_rng(0), 0
    for frames in np.sort(rng.integers(0, 0.8 * steps, size=kills)):
        process = start(words)
        wait_for_frames(process, struck, frames)
        # If the file was that long already, this reaches into the resuming itself.
        time.sleep(rng.uniform(0, 0.06))
        process.kill()
        process.join()
        landed += process.exitcode == -9
    start(words).join()
    assert read_run(struck).frame_count == steps + 1
    return landed, differing(calm, struck)


if __name__ == "__main__":
    sys.exit(run(sys.argv[1:]))
