"""Crystals with cores, slabs, wires, magnets and splines, through the calculator and the command."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.morse import MorsePotential
from ase.filters import FrechetCellFilter
from ase.units import Hartree

from qmcforce.calculators import QMC
from qmcforce.cli.main import main
from qmcforce.dynamics import NoisyRelax, NoisyVibrations
from qmcforce.errors import InputError, QMCWarning
from qmcforce.observables import observe
from qmcforce.settings import Settings
from qmcforce.store.run_reader import read_run
from qmcforce.system import System
from support import solids
from support.cell_oracles import hartree_fock_energy, hartree_fock_slope
from support.cell_slopes import slope_from_forces, solved
from support.ranks import alone_and_on_two_ranks
from support.single_point import evaluate
from support.spline_misses import spline_misses

BARE = {"jastrow": False, "optimize": "none", "seed": 1}
QUICK = {"optimize": "none", "samples": 256, "seed": 1}


def sheet():
    """Polar, skewed and buckled."""
    cell = [[2.3, 0.2, 0], [0.5, 2.1, 0], [0, 0, 9]]
    return Atoms("H2He", [[0, 0, 4], [0.5, 0.4, 4.7], [1.5, 1.3, 5.2]], cell=cell, pbc=(True, True, False))


def stretched_chain(count=4, **settings):
    atoms = solids.hydrogen_chain(count, 2.0, staggered=True)
    atoms.calc = QMC(twist=(0.25, 0, 0), seed=1, **settings)
    return atoms


def test_a_bare_slab_has_the_hartree_fock_energy_and_slopes_of_its_orbitals():
    atoms, twist, settings = sheet(), (0.25, 0.1, 0), {"basis": "sto-3g", "mean_field": "pbe"}
    results = evaluate(atoms, twist=twist, samples=800_000, **BARE, **settings)
    exact = hartree_fock_energy(*solved(atoms, twist, **settings), 120) * Hartree
    assert abs(results["energy"] - exact) < 4 * results["energy_error"] < 0.6
    assert not results["stress"][2:5].any()
    assert "finite_size_energy" not in results
    direction = np.append([0, 0, -0.6, 0.3, 0.4, 0.6, 0.3, 0, 0.2], [0.5, 0.3, 0, 0, 0, 0.2])
    (found, error), expected = (
        slope_from_forces(atoms, direction),
        hartree_fock_slope(atoms, twist, direction, 120, **settings),
    )
    assert abs(found - expected) < 4 * error < 0.3 * abs(expected)


def test_the_users_vacuum_changes_only_the_volume_behind_the_stress():
    thin, none = sheet(), sheet()
    none.cell[2] = 0
    first, second = (evaluate(own, **QUICK) for own in (thin, none))
    assert first["energy"] == second["energy"]
    np.testing.assert_allclose(9 * first["stress"], second["stress"], rtol=1e-12)


def test_an_antiferromagnetic_chain_starts_from_its_moments_and_is_lower():
    ordered, restricted = (
        stretched_chain(10, samples=30_000, compute_forces=False, optimize="jastrow", unrestricted=own)
        for own in (None, False)
    )
    gain = restricted.get_potential_energy() - ordered.get_potential_energy()
    assert gain > 4 * np.hypot(*(own.calc.results["energy_error"] for own in (ordered, restricted)))
    assert evaluate(stretched_chain(), twist=(0.25, 0, 0), **QUICK)["forces_approximation"] == ""
    spins = observe(ordered.calc, "density", samples=2048)["spin_density"].sum(axis=(1, 2))
    on_atoms = spins[np.arange(10) * len(spins) // 10]
    assert (on_atoms * (-1) ** np.arange(10) > 0.3 * np.abs(spins).max()).all()


def test_optimised_orbitals_of_a_magnet_follow_and_are_saved(tmp_path):
    atoms = stretched_chain(samples=2048, optimize="all")
    before = atoms.get_potential_energy()
    atoms.positions[1] += [0.02, 0.02, 0] + atoms.cell[0]
    assert abs(atoms.get_potential_energy() - before) < 0.25
    assert atoms.calc.diagnostics["optimisation_iterations"] < 8
    atoms.calc.save(tmp_path / "chain.h5")
    again = QMC(wavefunction=tmp_path / "chain.h5", samples=2048, seed=2).get_atoms()
    assert (again.pbc.tolist(), again.get_initial_magnetic_moments().tolist()) == (
        [True, False, False],
        [1, -1, 1, -1],
    )
    assert abs(again.get_potential_energy() - before) < 0.25
    assert again.calc.diagnostics["carried"]


def test_opposite_twists_give_a_determinant_the_same_energy():
    """The down electrons' determinant becomes its complex conjugate, so the same samples are drawn."""
    atoms = Atoms(
        "H4", [[0, 0, 0], [0.7, 0.2, 0], [1.2, 1.3, 1], [1.3, 1.1, 1.8]], cell=[2.4, 2.5, 2.6], pbc=True
    )
    same, opposite = (
        evaluate(atoms, twist=(0.25, 0.1, -0.3), twist_down=own, **QUICK) for own in (None, "opposite")
    )
    assert opposite["energy"] == pytest.approx(same["energy"], abs=0.01)
    np.testing.assert_allclose(opposite["forces"], same["forces"], atol=0.01)


@pytest.mark.parametrize("method", ["lrdmc", "dmc"])
@pytest.mark.filterwarnings("ignore:The projection is too short")
def test_a_wire_of_distant_molecules_projects_to_their_exact_energy(method):
    atoms = Atoms("H2", [[0, 0, 0], [0.3, 0.4, 0.547]], cell=[0, 7, 0], pbc=(False, True, False))
    results = evaluate(
        atoms, method=method, basis="cc-pvdz", target_energy_error=0.015, compute_forces=False, seed=1
    )
    assert abs(results["energy"] + 1.174476 * Hartree) < 4 * results["energy_error"]  # Kołos and Wolniewicz


def test_a_wire_relaxes_with_its_cell_and_has_no_mode_for_turning():
    atoms = Atoms("H2", [[0, 3, 3], [0.7, 3.2, 3]], cell=[1.5, 6, 6], pbc=(True, False, False))
    atoms.calc = QMC(twist=(0.25, 0, 0), optimize="none", samples=2048, seed=1)
    NoisyRelax(FrechetCellFilter(atoms)).run(fmax=0.01, steps=4)
    assert atoms.cell[0, 0] > 1.6
    np.testing.assert_allclose(atoms.cell[1:], [[0, 6, 0], [0, 0, 6]], atol=1e-9)
    atoms.calc = MorsePotential(epsilon=4.7, r0=0.6, rho0=1.44)
    with pytest.warns(QMCWarning):
        assert len(NoisyVibrations(atoms).run().frequencies) == 2


def test_splines_give_the_samples_of_the_gaussians():
    """With one seed, only a move on the edge of acceptance could part the two walks."""
    atoms = solids.diamond()
    atoms.rattle(0.03, seed=1)
    plain, splined = (
        evaluate(atoms, splines=own, precision="double", optimize="none", samples=16, seed=1)
        for own in (False, True)
    )
    assert atoms.calc.diagnostics["splines"]
    assert splined["energy"] == pytest.approx(plain["energy"], abs=0.1 * plain["energy_error"])


def test_a_walk_by_splines_changes_neither_the_energy_nor_the_forces():
    atoms = solids.diamond()
    atoms.rattle(0.03, seed=1)
    calculator = QMC(twist=(0.25, 0.1, -0.3), optimize="none", samples=16, seed=1, threads=1)
    misses = spline_misses(atoms, calculator, 200)
    assert 0 < misses["energy"] < 1e-4 * Hartree
    assert 0 < misses["forces"] < 0.02


def test_a_crystal_with_cores_keeps_frozen_orbitals_whose_response_is_whole():
    atoms = solids.lithium_hydride()
    results = evaluate(atoms, twists=(2, 2, 2), mean_field="pbe", samples=1024, seed=1)
    assert (atoms.calc.diagnostics["optimize"], results["forces_approximation"]) == ("jastrow", "")


def test_dynamics_of_a_magnetic_slab_resumes_exactly(tmp_path):
    atoms = sheet()[:2]
    atoms.positions[1], atoms.cell[:2] = [1.9, 1.7, 4.1], 1.7 * atoms.cell[:2]
    atoms.set_initial_magnetic_moments([1, -1])
    ase.io.write(tmp_path / "slab.xyz", atoms)
    options = "--temperature 300 --twist 0.25 0 0 --reference lda --qmc-every 2"
    options += " --samples 256 --optimize none --seed 1"
    for name, lengths in (("whole", [4]), ("parts", [2, 4])):
        for steps in lengths:
            line = (
                f"md {tmp_path / 'slab.xyz'} --output {tmp_path / name}.h5 --steps {steps} --resume {options}"
            )
            assert main(line.split()) == 0
    whole, parts = (read_run(tmp_path / f"{name}.h5").frames["positions"] for name in ("whole", "parts"))
    np.testing.assert_array_equal(whole, parts)
    assert main(["report", str(tmp_path / "whole.h5")]) == 0


ON_RANKS = """
import json
from qmcforce.calculators import QMC
from qmcforce.runtime.parallel import world
from support import solids

found, settings = [], {"optimize": "none", "samples": 512, "seed": 1, "threads": 1}
for rattle in (0, 0.05):
    atoms = solids.lithium_hydride().repeat((3, 2, 1))
    atoms.rattle(rattle, seed=1)
    atoms.calc = QMC(twist=(0.25, 0.1, -0.3), unrestricted=True, **settings)
    forces, lda = atoms.get_forces(), atoms.calc._lda_reference(atoms).get_forces(atoms)
    found.append([own.tolist() for own in (forces, atoms.calc.results["forces_error"], lda)])
    assert atoms.calc.results["forces_approximation"] == ""
everyone = world().gather(found)
if world().is_root:
    print(json.dumps(everyone))
"""


def test_two_ranks_share_cores_and_spins_and_agree_with_one():
    (alone,), (first, second) = alone_and_on_two_ranks(ON_RANKS)
    assert first == second
    (forces, errors, lda), (other, other_errors, other_lda) = np.swapaxes([alone, first], 1, 2)
    np.testing.assert_allclose(lda, other_lda, atol=2e-3)
    assert np.mean((forces - other) ** 2 / (errors**2 + other_errors**2)) < 1.8


def described(atoms, **settings):
    return System.from_atoms(atoms, Settings.create(**settings))


def test_which_moments_give_each_spin_its_own_orbitals():
    assert not any(described(molecule(name)).is_unrestricted for name in ("O2", "NO", "CH3CO", "CN", "C2H3"))
    assert described(molecule("O2"), unrestricted=True).moments == (1, 1)
    pair = Atoms("H2", [[0, 0, 0], [0, 0, 2]], magmoms=[[0, 0.6, 0.8], [0, -0.6, -0.8]])
    assert described(pair).moments == (1, -1)
    with pytest.warns(QMCWarning, match="set only the total spin"):
        assert not described(pair, ansatz="agp").is_unrestricted
    with pytest.warns(QMCWarning, match="add up to 4.6.* nearest spin"):
        iron = described(bulk("Fe", cubic=True))
    assert (iron.n_up - iron.n_down, iron.moments) == (4, (2.3, 2.3))


@pytest.mark.parametrize(
    ("atoms", "settings", "message"),
    [
        (sheet(), {"charge": 2}, "infinite energy"),
        (sheet(), {"twist": (0, 0, 0.25)}, "must be 0 in the directions"),
        (sheet(), {"twists": (2, 2, 2)}, "must be 1 in the directions"),
        (sheet(), {"twist": "special"}, "filled with matter"),
        (sheet(), {"mean_field": "hf"}, "needs the built-in"),
        (sheet(), {"method": "afqmc"}, "no integrals for a slab"),
        (sheet(), {"measure_gap": True}, "charged slab"),
        (sheet(), {"twist_correction": True}, "all three directions"),
        (sheet(), {"splines": True}, "all three directions"),
        (Atoms("H2", [[0, 0, 0], [0, 0, 1]], cell=[2, 0, 0], pbc=(1, 1, 0)), {}, "has no area"),
        (
            Atoms("H2", [[0, 0, 0], [0, 0, 1]], magmoms=np.eye(2, 3), cell=[3] * 3, pbc=1),
            {"spin": 0},
            "one axis",
        ),
        (molecule("H2"), {"twist_down": "opposite"}, "this is a molecule"),
        (solids.diamond(), {"twist_down": "opposite", "ansatz": "agp"}, "needs them to be shared"),
        (solids.diamond(), {"twist_down": (0, 0, 0.1), "twists": (2, 2, 2)}, "only be 'opposite'"),
        (solids.diamond(), {"splines": True, "backflow": True}, "without backflow"),
        (solids.diamond(6), {}, r"needs at least \d+.* GB of memory"),
    ],
)
def test_what_cannot_work_is_refused_before_any_mean_field(atoms, settings, message, monkeypatch):
    monkeypatch.delattr("qmcforce.meanfield.solve")
    monkeypatch.setattr("qmcforce.runtime.resources._memory_limit", lambda: 64e9)
    with pytest.raises(InputError, match=message):
        evaluate(atoms, **settings)
