"""Model calculators to put behind the i-PI client."""

import copy

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes


class Wells(Calculator):
    """Every atom in a harmonic well at the origin, with Gaussian force noise of a given covariance.

    Like the QMC calculator it has spawn and a state. `age` stands for its wavefunction: it counts
    the evaluations of this calculator and its ancestors. `tag` tells the copies apart.
    """

    implemented_properties = ("energy", "forces")

    def __init__(self, stiffness=5.0, covariance=None, seed=0, **parameters):
        super().__init__(**parameters)
        self.stiffness, self.covariance, self.seed = stiffness, covariance, seed
        self.rng = np.random.default_rng(seed)
        self.age, self.tag = 0, "origin"
        if covariance is not None:
            variances, modes = np.linalg.eigh(covariance)
            self.noise_factor = modes * np.sqrt(np.maximum(variances, 0))

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        forces = -self.stiffness * atoms.positions
        self.results = {"energy": self.stiffness / 2 * (atoms.positions**2).sum(), "forces": forces}
        if self.covariance is not None:
            forces += (self.noise_factor @ self.rng.standard_normal(forces.size)).reshape(-1, 3)
            self.results["forces_covariance"] = self.covariance
            self.results["forces_error"] = np.sqrt(np.diag(self.covariance)).reshape(-1, 3)
        self.age += 1
        self.diagnostics = {"age": self.age, "tag": self.tag, "cell_volume": atoms.cell.volume}
        if self.age == 1:
            self.diagnostics["cold_start"] = np.True_

    def spawn(self, n):
        children = [copy.copy(self) for _ in range(n)]
        for child, rng in zip(children, self.rng.spawn(n), strict=True):
            child.reset()
            child.rng, child.tag = rng, rng.bytes(8).hex()
        return children

    def get_state(self):
        return {"age": self.age, "tag": self.tag, "rng": self.rng.bit_generator.state}

    def set_state(self, state):
        self.age, self.tag, self.rng.bit_generator.state = state["age"], state["tag"], state["rng"]


def cluster(symbols="H2O", seed=1):
    atoms = Atoms(symbols)
    atoms.positions = np.random.default_rng(seed).normal(0, 0.08, (len(atoms), 3))
    return atoms


def uneven_covariance(atoms, largest, seed=2):
    """Correlated and singular, as QMC's is. Its noisiest mode equals `largest` eV/Å on the lightest atom."""
    size = 3 * len(atoms)
    modes, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))
    variances = np.maximum(np.linspace(-0.1, 1, size), 0) * largest**2
    masses = atoms.get_masses()
    scale = np.repeat(np.sqrt(masses / masses.min()), 3)
    return (modes * variances) @ modes.T * np.outer(scale, scale)
