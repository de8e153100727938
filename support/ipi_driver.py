"""The qmcforce command with a model in place of QMC: `python -m support.ipi_driver ipi ...`.

MODEL_FAULT="kill N" makes the process die in its Nth evaluation, and "fail N" makes the last rank raise.
"""

import os
import signal
import sys

import numpy as np
from ase.calculators.calculator import all_changes
from ase.calculators.morse import MorsePotential

from qmcforce import calculators
from qmcforce.cli.main import main
from qmcforce.errors import RunError
from qmcforce.runtime.parallel import world
from qmcforce.settings import Settings
from support.ipi_models import Wells

DRIVER = [sys.executable, "-m", "support.ipi_driver"]
FAULT, FAULT_AT = os.environ.get("MODEL_FAULT", "none 0").split()


def morse():
    return MorsePotential(epsilon=4.7, r0=0.74, rho0=1.44, rcut1=1.3, rcut2=1.8)


class Model(Wells):
    """Morse bonds. As in QMC, the result is a sum over ranks, so each rank must take part."""

    implemented_properties = ("energy", "forces", "stress")
    calls = 0

    def __init__(self, log=None, **settings):
        super().__init__(**Settings.create(**settings).as_dict() | {"seed": 0})

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        team = world()
        Model.calls += 1
        if Model.calls == int(FAULT_AT) and team.rank == team.size - 1:
            if FAULT == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise RunError("the model failed on purpose")
        bonds = morse()
        bonds.get_forces(self.atoms)
        self.results = {
            name: (team.sum(np.atleast_1d(value)) / team.size).reshape(np.shape(value))[()]
            for name, value in bonds.results.items()
            if name in self.implemented_properties
        }
        self.diagnostics |= {"process": os.getpid(), "ranks": team.size}


if __name__ == "__main__":
    calculators.QMC = Model
    sys.exit(main())
