"""Cheap calculators with known answers and noisy forces."""

import json

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator
from ase.stress import full_3x3_to_voigt_6_stress

H2_STIFFNESS = 72.0  # eV/Å² per unit mass: 4400 cm⁻¹


class NoisyModel(BaseCalculator):
    """Adds Gaussian noise `factor(x) @ normal` to `exact(atoms)`, and reports its covariance.

    With `blocks`, the force is a mean over that many, and the covariance is their estimate of it.
    With `target_force_error`, the noise is scaled to that RMS size.
    """

    implemented_properties = ("energy", "free_energy", "forces", "stress")

    def __init__(self, exact, factor=None, *, blocks=None, target_force_error=None, seed=0, honest=True):
        super().__init__({} if target_force_error is None else {"target_force_error": target_force_error})
        self.exact, self.factor, self.blocks, self.honest = exact, factor, blocks, honest
        self.rng = np.random.default_rng(seed)
        self.evaluations = 0
        self.diagnostics = {}
        self.targets = []
        self._geometry = None

    def set(self, **changes):
        self.parameters.update(changes)
        self.results = {}

    def check_state(self, atoms, tol=0.0):
        # ASE's comparison would cost more than the model.
        return (
            [] if self._geometry == atoms.positions.tobytes() + atoms.cell.array.tobytes() else ["positions"]
        )

    def get_property(self, name, atoms=None, allow_calculation=True):
        if atoms is not None and (self.check_state(atoms) or not self.results):
            if not allow_calculation:
                return None
            self.calculate(atoms)
        value = self.results[name] if allow_calculation else self.results.get(name)
        return value.copy() if isinstance(value, np.ndarray) else value

    def calculate(self, atoms, *_):
        self.evaluations += 1
        self.diagnostics = {"evaluations": self.evaluations, "start": "carried" * (self.evaluations > 1)}
        results = self.exact(atoms)
        results["free_energy"] = results["energy"]
        if self.factor is not None:
            self._add_noise(results, self.factor(atoms) if callable(self.factor) else self.factor)
        self.results = results
        self._geometry = atoms.positions.tobytes() + atoms.cell.array.tobytes()

    def _add_noise(self, results, factor):
        size = results["forces"].size
        if target := self.parameters.get("target_force_error"):
            self.targets.append(target)
            factor = factor * target / np.sqrt(np.sum(factor[:size] ** 2) / size)
        if self.blocks is None:
            noise, covariance = factor @ self.rng.standard_normal(factor.shape[1]), factor @ factor.T
        else:
            draws = np.sqrt(self.blocks) * factor @ self.rng.standard_normal((factor.shape[1], self.blocks))
            noise = draws.mean(axis=1)
            draws -= noise[:, None]
            covariance = draws @ draws.T / (self.blocks * (self.blocks - 1))
        results["forces"] = results["forces"] + noise[:size].reshape(-1, 3)
        results["forces_error"] = np.sqrt(np.diag(covariance)[:size]).reshape(-1, 3)
        if self.honest:
            results["forces_covariance"] = covariance[:size, :size]
        if len(noise) > size:
            results["stress"] = results["stress"] + noise[size:]
            results["stress_error"] = np.sqrt(np.diag(covariance)[size:])
            results["forces_stress_covariance"] = covariance

    def get_state(self):
        return {"rng": json.dumps(self.rng.bit_generator.state), "evaluations": self.evaluations}

    def set_state(self, state):
        self.rng.bit_generator.state = json.loads(state["rng"])
        self.evaluations = state["evaluations"]


class SpawningModel(NoisyModel):
    def spawn(self, count):
        seeds = self.rng.integers(2**62, size=count)
        return [type(self)(self.exact, self.factor, blocks=self.blocks, seed=seed) for seed in seeds]


class Well:
    """A harmonic well with unequal masses, mixed modes up to `stiffest`, and noise of two thirds' rank."""

    def __init__(self, atom_count=4, stiffest=H2_STIFFNESS, noise=1.0):
        rng = np.random.default_rng(atom_count)
        size = 3 * atom_count
        self.masses = np.resize([1.008, 2.014, 4.003, 1.008], atom_count)
        self.root_mass = np.repeat(np.sqrt(self.masses), 3)
        self.centre = 1.5 * np.array(list(np.ndindex(4, 4, 4)))[:atom_count]
        axes = np.linalg.qr(rng.standard_normal((size, size)))[0]
        self.hessian = (axes * np.linspace(stiffest / 6, stiffest, size)) @ axes.T
        squares, self.modes = np.linalg.eigh(self.hessian / np.outer(self.root_mass, self.root_mass))
        # Make the fastest vibration exactly that of a hydrogen atom in a well of stiffness `stiffest`.
        scale = stiffest / 1.008 / squares[-1]
        self.hessian *= scale
        self.frequencies = np.sqrt(scale * squares)
        factor = rng.standard_normal((size, 2 * atom_count))
        self.factor = noise * factor / np.sqrt(np.sum(factor**2) / size) if noise else None

    def exact(self, atoms):
        displacement = (atoms.positions - self.centre).ravel()
        forces = -self.hessian @ displacement
        return {"energy": -forces @ displacement / 2, "forces": forces.reshape(-1, 3)}

    def atoms(self, model=NoisyModel, **keywords):
        atoms = Atoms(f"H{len(self.masses)}", self.centre, masses=self.masses)
        atoms.calc = model(self.exact, self.factor, **keywords)
        return atoms

    def mode_energies(self, positions):
        """The potential energy in each mode, for positions (..., N, 3)."""
        scaled = (positions - self.centre).reshape(*positions.shape[:-2], -1) * self.root_mass
        return (scaled @ self.modes * self.frequencies) ** 2 / 2

    def exact_mode_energies(self, temperature_K, beads=1):
        """Mean potential energies, which for a ring of any bead count equal the kinetic ones."""
        kT = units.kB * temperature_K
        hbar = units._hbar * units.J * units.s
        springs = 2 * beads * kT / hbar * np.sin(np.pi * np.arange(beads) / beads)
        return kT / 2 * np.sum(self.frequencies**2 / np.add.outer(springs**2, self.frequencies**2), axis=0)


class LopsidedWell:
    """Every coordinate in its own anharmonic well, with noise that grows along it."""

    def __init__(self, atom_count=2, noise=1.0):
        self.atom_count, self.noise = atom_count, noise

    @staticmethod
    def potential(x):
        return 4 * x**2 - 25 * x**3 + 150 * x**4

    def exact(self, atoms):
        x = atoms.positions
        return {"energy": self.potential(x).sum(), "forces": -8 * x + 75 * x**2 - 600 * x**3}

    def factor(self, atoms):
        return np.diag(self.noise * (1 + 0.7 * np.tanh(atoms.positions.ravel() / 0.07)))

    def atoms(self, **keywords):
        atoms = Atoms(f"H{self.atom_count}", np.zeros((self.atom_count, 3)))
        atoms.calc = NoisyModel(self.exact, self.factor, **keywords)
        return atoms

    def density(self, temperature_K, beads=1):
        """Grid points, and the probability of one bead's coordinate at each, by quadrature."""
        x = np.linspace(-0.4, 0.5, 601)
        kT = units.kB * temperature_K * beads
        hbar = units._hbar * units.J * units.s
        half = np.exp(-self.potential(x) / (2 * kT))
        transfer = np.outer(half, half) * np.exp(-1.008 * kT * np.subtract.outer(x, x) ** 2 / (2 * hbar**2))
        weights = np.diag(np.linalg.matrix_power(transfer, beads))
        return x, weights / weights.sum()


class Springs:
    """Morse bonds between chosen pairs: a molecule that can translate and rotate freely.

    As in QMC, its noise has no net force but does have a torque.
    """

    def __init__(self, bonds):
        self.bonds = bonds

    def exact(self, atoms):
        energy, forces = 0.0, np.zeros((len(atoms), 3))
        for first, second, length, stiffness in self.bonds:
            vector = atoms.positions[second] - atoms.positions[first]
            distance = np.linalg.norm(vector)
            decay = np.exp(-2 * (distance - length))
            energy += stiffness / 8 * (1 - decay) ** 2
            pull = stiffness / 2 * (1 - decay) * decay * vector / distance
            forces[first] += pull
            forces[second] -= pull
        return {"energy": energy, "forces": forces}

    @staticmethod
    def factor(atoms):
        return np.kron(np.eye(len(atoms)) - 1 / len(atoms), np.eye(3))


HYDROGEN = Springs([(0, 1, 0.7414, 36.0)])
WATER = Springs([(0, 1, 0.958, 50.0), (0, 2, 0.958, 50.0), (1, 2, 1.515, 12.0)])


def elastic_cell(atoms, edge=3.0, modulus=1.0, stiffness=10.0):
    """Two atoms that like to be half a diagonal apart, in a cell that likes to be a cube."""
    cell, volume = atoms.cell.array, atoms.get_volume()
    strain = (cell @ cell.T / edge**2 - np.eye(3)) / 2
    offset = atoms.positions[1] - atoms.positions[0] - cell.sum(axis=0) / 2
    virial = modulus * edge * cell.T @ strain @ cell + stiffness * np.outer(offset, offset)
    return {
        "energy": modulus * edge**3 * np.sum(strain**2) / 2 + stiffness * offset @ offset / 2,
        "forces": stiffness * np.array([offset, -offset]),
        "stress": full_3x3_to_voigt_6_stress(virial / volume),
    }


def elastic_cell_atoms(**keywords):
    atoms = Atoms(
        "H2", [[0, 0, 0], [1.3, 1.6, 1.4]], cell=[[3.1, 0, 0], [0.1, 2.8, 0], [0, 0.1, 3.0]], pbc=True
    )
    factor = np.zeros((12, 12))
    factor[:6, :6] = Springs.factor(atoms)
    factor[6:, 6:] = 0.05 * np.eye(6)
    factor[6:, :6] = 0.02 * np.eye(6)
    atoms.calc = NoisyModel(elastic_cell, factor, **keywords)
    return atoms


def record(dynamics, steps, observe):
    """`observe()` after each step, less the first twentieth of the run."""
    return np.array([observe() for _ in dynamics.irun(steps)])[steps // 20 + 1 :]


def mean_and_error(series, blocks=25):
    """Over the first axis, from blocks that must be much longer than the correlation time."""
    means = np.array([block.mean(axis=0) for block in np.array_split(series, blocks)])
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(blocks)


def batching_model():
    """A class of model that has `evaluate_many`, and the list in which it notes the size of each batch."""
    batches = []

    class Batched(SpawningModel):
        @staticmethod
        def evaluate_many(calculators, images):
            batches.append(len(images))
            for calculator, image in zip(calculators, images, strict=True):
                calculator.calculate(image)

    return Batched, batches
