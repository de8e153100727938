"""The quantum kinetic energy of H2's nuclei at 1000 K, by path-integral dynamics."""

import argparse

import numpy as np
from ase import units
from ase.build import molecule
from tqdm import tqdm

from qmcforce.analysis import average, equilibration_length
from qmcforce.calculators import QMC
from qmcforce.dynamics import PIOUD

TEMPERATURE = 1000

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="ten steps of two beads, to see that it runs")
beads, steps = (2, 10) if parser.parse_args().quick else (12, 1000)

atoms = molecule("H2")
atoms.calc = QMC(target_force_error=0.3, seed=1)
atoms.get_forces()  # so that all beads inherit one optimised wavefunction
ring = PIOUD(atoms, 0.25 * units.fs, temperature_K=TEMPERATURE, beads=beads, rng=np.random.default_rng(1))

energies = [ring.get_centroid_virial_kinetic_energy() for _ in tqdm(ring.irun(steps), total=steps + 1)]
kinetic = average(energies[equilibration_length(energies) :])

print(f"kinetic energy: {kinetic} eV" + ("" if kinetic.reliable else ", from too short a run to trust"))
print(f"classical value: {3 * units.kB * TEMPERATURE:.3f} eV")
