"""Small cells of hydrogen, where the density is nearly uniform and an electron's images are near."""

import contextlib
import warnings

import numpy as np
from ase import Atoms
from ase.units import Hartree

from qmcforce.calculators import QMC
from qmcforce.calculators.qmc import last_evaluation
from qmcforce.errors import QMCWarning
from qmcforce.observables import observe
from qmcforce.realspace.sampling.ensemble import LONGEST_STEP, SHORTEST_STEP
from qmcforce.realspace.state.frame import one_electron_matrix
from support.cases import hydrogen


def bcc_pair(side):
    """The side is in Å."""
    return Atoms("H2", scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5]], cell=[side] * 3, pbc=True)


def random_cell(n_atoms, r_s, seed):
    """Atoms in a cell of random shape, and a twist, which one time in three is Γ."""
    rng = np.random.default_rng(seed)
    shape = np.diag(rng.uniform(0.7, 1.4, 3)) + np.tril(rng.uniform(-0.6, 0.6, (3, 3)), -1)
    return hydrogen(n_atoms, r_s, seed, shape=shape), rng.uniform(-0.5, 0.5, 3) * (rng.random() > 1 / 3)


@contextlib.contextmanager
def allowing_open_shells():
    """Any other warning of qmcforce's is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", QMCWarning)
        warnings.filterwarnings("ignore", "A degenerate shell is only partly filled")
        yield


def bare_kinetic_energy(atoms, twist, samples):
    """Of the mean field's determinant, in hartree: sampled, its error, and from PySCF's integrals."""
    atoms.calc = QMC(
        twist=twist, jastrow=False, optimize="none", compute_forces=False, samples=2048, seed=1, threads=1
    )
    atoms.get_potential_energy()
    state = last_evaluation(atoms.calc).state
    system, (own,) = state.system(), state.parameters.orbitals
    orbitals = own.mean_field.orbitals
    levels = np.diag(orbitals.conj().T @ one_electron_matrix(system, own.twist, "int1e_kin") @ orbitals).real
    found = observe(atoms.calc, "energy", samples=samples)
    exact = levels[: system.n_up].sum() + levels[: system.n_down].sum()
    return found["kinetic_energy"] / Hartree, found["kinetic_energy_error"] / Hartree, exact


def unbounded(calculator):
    """The names of whatever the calculator tunes or carries that has left its range."""
    state = last_evaluation(calculator).state
    fractions = [own.electrons @ np.linalg.inv(state.system().lattice) for own in state.ensembles]
    in_range = {
        "step": all(SHORTEST_STEP <= own.step <= LONGEST_STEP for own in state.ensembles),
        "guiding function": all(1e-8 < own.epsilon_squared < 10 for own in state.ensembles),
        "electrons": np.abs(fractions).max() <= 0.5 + 1e-9,
        "Jastrow factor": np.abs(state.parameters.jastrow.coefficients).max(initial=0) < 1e5,
        "optimiser's samples": max(state.optimisation.force_samples, state.optimisation.energy_samples) < 1e6,
    }
    return [name for name, holds in in_range.items() if not holds]


def wander(atoms, geometries, seed, **settings):
    """Yields the calculator at each geometry of a bounded random walk, in steps like those of dynamics."""
    rng, home, offsets = np.random.default_rng(seed), atoms.get_positions(), np.zeros((len(atoms), 3))
    atoms.calc = QMC(seed=seed, threads=1, **settings)
    for _ in range(geometries):
        atoms.get_forces()
        yield atoms.calc
        offsets = 0.98 * offsets + rng.normal(0, 0.01, offsets.shape)
        atoms.positions = home + offsets
