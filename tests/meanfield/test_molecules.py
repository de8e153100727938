import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr
from pyscf import dft, lib, scf

from qmcforce.errors import InputError
from qmcforce.meanfield import MeanField, driver, solve
from qmcforce.meanfield.molecular_lda import MolecularLda, pseudopotential_matrix
from qmcforce.meanfield.pyscf_model import PyscfModel
from qmcforce.meanfield.scf import ScfProblem
from qmcforce.settings import Settings
from qmcforce.store.tree import load_tree, save_tree
from qmcforce.system import System


def describe(atoms, **options):
    return System.from_atoms(atoms, Settings.create(**options))


def determinant_energy(system, orbitals):
    densities = np.array([orbitals[:, :n] @ orbitals[:, :n].T for n in (system.n_up, system.n_down)])
    return scf.uhf.UHF(system.mol).energy_tot(densities)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("OH", {}),
        ("OH", {"charge": -1, "basis": "ccecp-cc-pvdz"}),
        ("H", {}),
        ("O", {}),
        ("LiH", {"ecp": None, "basis": "6-31g*:cartesian"}),
    ],
)
def test_hartree_fock_matches_pyscf(name, options):
    system = describe(molecule(name), **options)
    result = solve(system, "hf")
    assert result.energy == pytest.approx(scf.RHF(system.mol).kernel(), abs=1e-8)
    assert determinant_energy(system, result.orbitals) == pytest.approx(result.energy, abs=1e-10)
    assert np.allclose(result.orbitals.T @ result.overlap @ result.orbitals, np.eye(system.mol.nao))


def test_lda_determinant_of_carbon_monoxide():
    system = describe(Atoms("CO", [(0, 0, 0), (0, 0, 2.2 * Bohr)]))
    assert determinant_energy(system, solve(system, "lda").orbitals) == pytest.approx(-21.263209, abs=2e-6)


@pytest.mark.parametrize(("name", "functional", "xc"), [("NH2", "lda", "lda,pz"), ("H2", "pbe", "pbe")])
def test_kohn_sham_matches_pyscf(name, functional, xc):
    system = describe(molecule(name))
    assert solve(system, functional).energy == pytest.approx(dft.RKS(system.mol, xc=xc).kernel(), abs=2e-5)


def test_fitted_hartree_potential_is_close(monkeypatch):
    system = describe(molecule("H2O"))
    exact = solve(system, "lda").energy
    monkeypatch.setattr("qmcforce.meanfield.molecular_lda.MOST_FUNCTIONS_UNFITTED", 0)
    assert 0 < abs(solve(system, "lda").energy - exact) < 1e-3


def test_pseudopotential_quadrature_matches_pyscf():
    mol = describe(molecule("HCl")).mol
    matrix = sum(pseudopotential_matrix(mol, atom) for atom in range(2))
    assert np.abs(matrix - mol.intor("ECPscalar")).max() < 1e-5


def test_direct_minimisation_finds_the_same_state():
    system = describe(molecule("NH2"))
    model = PyscfModel(system.mol, "hf", None, spins=2)
    problem = ScfProblem(
        model, np.linalg.inv(np.linalg.cholesky(model.overlap)).T, system.n_up, system.n_down
    )
    vectors = problem.minimise(problem.first_orbitals()[1], cycles=100)
    assert problem.iterate(vectors, 0, cycles=0).energy == pytest.approx(solve(system, "hf").energy, abs=1e-9)


def test_open_p_shell_converges_in_lda():
    # The filled orbital of the shell rises above the half-filled ones, so plain iteration oscillates.
    system = describe(molecule("O"))
    lowest = solve(system, "hf").energy
    assert 0 < determinant_energy(system, solve(system, "lda").orbitals) - lowest < 0.01


def test_warm_start_takes_fewer_steps_to_the_same_state(monkeypatch):
    atoms = molecule("H2O")
    first = solve(describe(atoms), "lda")
    atoms.rattle(0.002)
    calls, field = [], MolecularLda.field
    monkeypatch.setattr(MolecularLda, "field", lambda *arguments: calls.append(1) or field(*arguments))
    warm, warm_calls = solve(describe(atoms), "lda", previous=first), len(calls)
    assert warm.energy == pytest.approx(solve(describe(atoms), "lda").energy, abs=1e-7)
    assert warm_calls < len(calls) - warm_calls


@pytest.mark.parametrize("functional", ["hf", "lda"])
def test_repeats_bit_for_bit_with_threads_and_through_a_file(functional, tmp_path):
    system = describe(molecule("H2O"))
    with lib.with_omp_threads(2):
        first = solve(system, functional)
        assert np.array_equal(first.orbitals, solve(system, functional).orbitals)
        save_tree(tmp_path / "field.h5", "test", 1, first.to_tree())
        stored = MeanField.from_tree(load_tree(tmp_path / "field.h5", "test", 1)[1])
        direct, restored = (solve(system, functional, previous=start) for start in (first, stored))
    assert np.array_equal(direct.orbitals, restored.orbitals)


def test_failures_are_named(monkeypatch):
    system = describe(molecule("H2O"))
    with pytest.raises(InputError, match="Unknown mean field 'nonsense'"):
        solve(system, "nonsense")
    with pytest.raises(InputError, match="another system"):
        solve(system, "hf", previous=solve(describe(molecule("H")), "hf"))
    monkeypatch.setattr(driver, "_CYCLES", 1)
    with pytest.raises(InputError, match="did not converge"):
        solve(system, "hf")
