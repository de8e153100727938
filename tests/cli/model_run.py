"""A model in the place of QMC. `python -m tests.cli.model_run ...` is the command with it installed."""

import sys

import numpy as np
from ase.calculators.calculator import Calculator

import qmcforce.calculators
from qmcforce.cli.main import main
from qmcforce.errors import RunError
from qmcforce.runtime.parallel import world
from qmcforce.runtime.progress import Progress
from qmcforce.settings import Settings
from qmcforce.store.tree import save_tree

# With this seed rank 1 fails, while the others wait for it.
SEED_OF_LONE_FAILURE = 13


class ModelQMC(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, log=None, **keywords):
        super().__init__()
        self.settings = Settings.create(**keywords)
        self.seed = self.settings.seed or 77
        self.progress = Progress(log)

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        self.progress.note("sampling")
        if self.seed == SEED_OF_LONE_FAILURE and world().rank == 1:
            raise RunError("the walkers are lost")
        world().barrier()
        self.results = {"energy": -12.5, "energy_error": 0.02, "variance": 3.0, "samples": np.int64(500)}
        if self.settings.compute_forces:
            self.results |= {"forces": -atoms.positions, "forces_error": np.full((len(atoms), 3), 0.05)}

    def save(self, path):
        if world().is_root:
            save_tree(path, "model", 1, self.results)


if __name__ == "__main__":
    qmcforce.calculators.QMC = ModelQMC
    sys.exit(main())
