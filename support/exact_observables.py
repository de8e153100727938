"""Calculators that hold a given determinant, and that determinant's exact properties in ASE's units."""

import itertools
import warnings

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from pyscf import gto, scf

from qmcforce.calculators import QMC
from qmcforce.engine import FamilyState
from qmcforce.meanfield import MeanField
from qmcforce.realspace.method.ansatz import ansatz_setting
from qmcforce.realspace.model import Model
from qmcforce.realspace.optimize.driver import OptimisationRecord
from qmcforce.realspace.parameters import Orbitals, Parameters
from qmcforce.realspace.sampling.ensemble import Ensemble
from qmcforce.realspace.state.snapshot import Snapshot, twist_setting
from qmcforce.wavefunctions.forms.slater import Slater

BARE = {"jastrow": False, "optimize": "none", "compute_forces": False, "target_energy_error": 1e6}
CCECP = {"basis": "ccecp-cc-pvdz", "ecp": "ccecp"}
H3 = Atoms("H3", [[0.1, 0, 0.2], [1.2, 0.5, 0.3], [2.0, 1.7, 0.1]])
WATER = Atoms("OH2", [[0.0, 0.1, 0.12], [0.02, 0.9, -0.47], [0.3, -0.63, -0.44]])


def evaluated(atoms, **settings):
    calculator = QMC(**{"seed": 1, "threads": 1} | settings)
    calculator.get_potential_energy(atoms)
    return calculator


def holding(atoms, orbitals, form=None, **settings):
    """A bare Φ over these orbitals: by default, the determinant of the first ones."""
    calculator = QMC(**BARE | {"seed": 1, "threads": 1} | settings)
    model = Model(calculator._system(atoms))
    system, field = (
        model.system,
        MeanField(orbitals, np.arange(orbitals.shape[1]) * 1.0, np.eye(len(orbitals)), np.nan, 0),
    )
    snapshot = Snapshot(
        identity=system.identity(),
        mean_field=calculator.settings.mean_field,
        twist_setting=twist_setting(calculator.settings),
        ansatz=ansatz_setting(calculator.settings),
        positions=system.positions,
        cell=system.cell,
        parameters=Parameters(model.starting_jastrow(False), (Orbitals((0.0, 0.0, 0.0), 1.0, field, form),)),
        ensembles=[Ensemble.scattered(system, calculator._threads, np.random.default_rng(0))],
        optimisation=OptimisationRecord(),
        curvature=None,
    )
    calculator._last = FamilyState(calculator.settings.family, snapshot)
    calculator.get_potential_energy(atoms)
    return calculator


def unrestricted(atoms, basis="6-31g", ecp=None, spin=1):
    geometry = list(zip(atoms.symbols, atoms.positions / Bohr, strict=True))
    mol = gto.M(atom=geometry, unit="bohr", basis=basis, ecp=ecp or {}, spin=spin, verbose=0)
    return scf.UHF(mol).run(conv_tol=1e-11)


def occupied(field):
    return [orbitals[:, filling > 0] for orbitals, filling in zip(field.mo_coeff, field.mo_occ, strict=True)]


def holding_unrestricted(atoms, field, **settings):
    up = field.mo_coeff[0]
    form = Slater(tuple(up.T @ field.get_ovlp() @ own for own in occupied(field)))
    return holding(
        atoms, up, form, basis=field.mol.basis, ecp=field.mol.ecp or None, spin=field.mol.spin, **settings
    )


def molecular_properties(field):
    mol, matrix = field.mol, field.make_rdm1().sum(axis=0)
    energies = {
        "energy": field.e_tot,
        "kinetic_energy": np.vdot(mol.intor("int1e_kin"), matrix),
        "electron_ion_energy": np.vdot(mol.intor("int1e_nuc"), matrix),
        "electron_electron_energy": field.energy_elec()[1],
        "kinetic_mismatch": 0.0,
    } | ({"pseudopotential_energy": np.vdot(mol.intor("ECPscalar"), matrix)} if mol.has_ecp() else {})
    dipole = field.dip_moment(unit="AU", verbose=0) * Bohr
    return {name: value * Hartree for name, value in energies.items()} | {"dipole": dipole}


def voxel_densities(field, results, order=6):
    """The charge and spin densities, averaged over each voxel by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    shape = results["charge_density"].shape
    voxels, means = np.indices(shape).reshape(3, -1).T, 0.0
    for corner in map(list, itertools.product(range(order), repeat=3)):
        points = results["grid_origin"] + (voxels + nodes[corner] / 2) @ results["grid_steps"]
        functions = field.mol.eval_gto("GTOval", points / Bohr)
        densities = [((functions @ own) ** 2).sum(axis=1) for own in occupied(field)]
        means += weights[corner].prod() / 8 * np.array(densities)
    up, down = means.reshape(2, *shape) / Bohr**3
    return {"charge_density": up + down, "spin_density": up - down}


def determinant_overlap(first, second):
    cross = gto.intor_cross("int1e_ovlp", first.mol, second.mol)
    pairs = zip(occupied(first), occupied(second), strict=True)
    return abs(np.prod([np.linalg.det(a.T @ cross @ b) for a, b in pairs]))


def wave_matrices(calculator, wavevectors, points_per_axis=24):
    """For each twist of a closed-shell cell, its weight and ⟨φ_a|exp(ik·r)|φ_b⟩ for each k."""
    system = calculator._last.state.system()
    points = np.indices([points_per_axis] * 3).reshape(3, -1).T / points_per_axis @ system.cell
    waves = np.exp(1j * wavevectors * Bohr @ points.T) * system.volume / len(points)
    for own in calculator._last.state.parameters.orbitals:
        kpoint = 2 * np.pi * np.linalg.solve(system.cell, own.twist)
        values = (
            system.mol.pbc_eval_gto("GTOval", points, kpt=kpoint) @ own.mean_field.orbitals[:, : system.n_up]
        )
        yield own.weight, np.einsum("kp,pa,pb->kab", waves, values.conj(), values)


def free_electrons(**settings):
    """Seven plane waves for each spin, and their wavevectors.

    They are sums of 6-31G's diffuse function over a cubic mesh of atoms. Other waves enter with 0.2%.
    """
    side, sites = 5.5 * Bohr, np.indices((3, 3, 3)).reshape(3, -1).T / 3
    orbitals = np.zeros((54, 7))
    orbitals[1::2] = np.column_stack([np.ones(27), np.cos(2 * np.pi * sites), np.sin(2 * np.pi * sites)])
    atoms = Atoms("H27", scaled_positions=sites, cell=[side] * 3, pbc=True)
    wavevectors = 2 * np.pi / side * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The cell has a charge")
        return holding(atoms, orbitals, basis="6-31g", charge=13, **settings), wavevectors


def free_electron_values(filled, results):
    """S(k) is the share of the waves that k takes out of the Fermi sea, and g is 1 − |ρ(r)/ρ(0)|²."""
    transfers = filled[:, None] - filled
    blocked = np.isclose(results["wavevectors"][:, None, None], transfers).all(axis=-1).sum(axis=(1, 2))
    lengths, edges = np.maximum(np.linalg.norm(transfers, axis=-1).ravel(), 1e-3), results["pair_bin_edges"]
    x = np.outer(edges, lengths)
    hole = np.diff(((np.sin(x) - x * np.cos(x)) / lengths**3).mean(axis=1)) / np.diff(edges**3 / 3)
    return {
        "structure_factor": 1 - blocked / len(filled),
        "spin_structure_factor": 1 - blocked / len(filled),
        "pair_correlation": np.array([1 - hole / 2, 1 - hole, 1 + 0 * hole]),
    }


def deviations(results, name, expected):
    """In standard errors."""
    return (results[name] - expected) / results[f"{name}_error"]


def assert_agrees(results, name, expected, largest_error, where=...):
    """Within 4σ, or 5σ for the largest of more than 50 values, with errors small enough to mean something."""
    with np.errstate(divide="ignore", invalid="ignore"):
        misses = np.abs(np.asarray(deviations(results, name, expected))[where])
    assert misses.max() < (5 if misses.size > 50 else 4), (name, results[name], expected)
    assert np.asarray(results[f"{name}_error"])[where].max() < largest_error, name
