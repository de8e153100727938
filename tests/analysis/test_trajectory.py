import numpy as np
import pytest
from ase import Atoms, units
from ase.constraints import FixAtoms
from ase.geometry import get_distances
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.analysis import analyse
from qmcforce.analysis.pairs import Space, hydrogen_partners, pair_correlations
from qmcforce.errors import InputError
from qmcforce.report.files import describe
from qmcforce.runs.job import Job, run_job
from qmcforce.store.run_reader import read_run
from qmcforce.store.run_writer import RunWriter
from support.models import NoisyModel, SpawningModel, Well

OPTIONS = {"temperature_K": 600.0, "fixcm": False, "timestep_fs": 0.25, "friction_per_fs": 0.2}
SKEWED = np.array([[3.0, 0, 0], [2.5, 3.2, 0], [-1.0, 0.7, 3.5]])


def record(path, atoms, method, steps, exact, **options):
    model = SpawningModel if method == "pioud" else NoisyModel
    job = Job(atoms, method, OPTIONS | options, seed=1)
    run_job(job, lambda seed, _: model(exact, seed=seed), path, steps)
    return path


def stressed_gas(atoms):
    return {
        "energy": 1.0,
        "forces": np.zeros((len(atoms), 3)),
        "stress": np.array([-0.1, -0.2, -0.3, 0.5, 0.5, 0.5]),
        "finite_size_pressure": 0.04,
    }


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 999), st.floats(0.3, 1.5))
def test_distances_are_those_to_the_nearest_image(seed, scale):
    rng = np.random.default_rng(seed)
    atoms = Atoms("H5", 20 * rng.random((5, 3)), cell=scale * (SKEWED + rng.random((3, 3))), pbc=True)
    expected = get_distances(atoms.positions, cell=atoms.cell, pbc=True)[1]
    found = Space(atoms.cell.array).distances(atoms.positions, within=1.0)
    assert np.minimum(found, 1) == pytest.approx(np.minimum(expected, 1))


def test_an_ideal_mixture_has_a_g_of_one():
    """Within 4.5σ in each of 100 bins, and with error bars that match the scatter."""
    atoms = Atoms("H6He4", cell=SKEWED, pbc=True)
    pairs = pair_correlations(atoms, np.random.default_rng(0).random((1500, 2, 10, 3)) @ SKEWED)
    assert list(pairs) == ["H-H", "H-He", "He-He"]
    misses = np.concatenate([(pair.g[15:] - 1) / pair.error[15:] for pair in pairs.values()])
    assert np.abs(misses).max() < 4.5
    assert 0.7 < misses.std() < 1.3


def test_molecules_are_mutual_nearest_hydrogens_even_across_the_cell():
    heights = [0.2, 19.5, 3.0, 3.7, 4.5, 8.0, 9.1, 12.0, 12.9, 13.7]
    atoms = Atoms("H9O", [[0, 0, z] for z in heights], cell=[20, 20, 20], pbc=True)
    partners = hydrogen_partners(atoms, atoms.positions[None, None], 1.0)
    assert partners.ravel().tolist() == [1, 0, 3, 2, -1, -1, -1, -1, -1]


@pytest.mark.parametrize("method", ["langevin2", "langevin1"])
def test_pressure_has_the_ideal_gas_and_the_correction_in_it(method, tmp_path):
    """Within 4σ."""
    atoms = Atoms("H8", np.random.default_rng(0).random((8, 3)) @ SKEWED, cell=SKEWED, pbc=True)
    path = record(tmp_path / "gas.h5", atoms, method, 500, stressed_gas, timestep_fs=2.0, step=0.3)
    averages = analyse(path).averages
    ideal = 8 * units.kB * 600 / atoms.get_volume()
    for name, expected in (("nuclear_pressure", ideal), ("corrected_pressure", ideal + 0.24)):
        assert averages[name].value == pytest.approx(expected, abs=4 * averages[name].error + 1e-12)
        assert averages[name].error < 0.03 * ideal
    assert ("temperature_K" in averages) == (method == "langevin2")


@pytest.mark.parametrize("push", [0.0, 0.3])
def test_stray_heating_is_the_rise_that_a_push_along_the_velocity_gives(push, tmp_path):
    """Within 4σ. The push cancels that share of the friction; noise, if miscounted, would add 150 K."""
    well, timestep, friction = Well(atom_count=8, stiffest=20), 0.25 * units.fs, 0.2 / units.fs
    atoms, masses = well.atoms().copy(), well.masses[:, None]
    atoms.set_constraint(FixAtoms([0, 1]))
    # Noise that gives each coordinate a third of that friction again.
    factor = np.diag(well.root_mass * np.sqrt(2 * units.kB * 600 * friction / (3 * timestep)))
    last = [atoms.get_positions()]

    def pushed(atoms):
        results, velocities = well.exact(atoms), (atoms.positions - last.pop()) / timestep
        last.append(atoms.get_positions())
        return results | {"forces": results["forces"] + push * 4 / 3 * friction * masses * velocities}

    job = Job(atoms, "langevin2", OPTIONS, seed=1)
    run_job(job, lambda seed, _: NoisyModel(pushed, factor, seed=seed), tmp_path / "run.h5", 5000)
    averages = analyse(tmp_path / "run.h5").averages
    for name, expected in (("stray_heating_K", 600 / (1 - push) - 600), ("temperature_K", 600 / (1 - push))):
        assert abs(averages[name].value - expected) < 4 * averages[name].error < 130
    assert averages["stray_heating_K"].error < 15
    warned = "shifts the temperature" in " ".join(describe(str(tmp_path / "run.h5")).warnings)
    assert warned == (push > 0)


def test_only_pairs_that_stay_together_count_as_lasting(tmp_path):
    """One molecule stays whole, and two swap partners every 20 fs, at whole steps only."""
    atoms = Atoms("H6", [[0, 0, z] for z in (0, 0.7, 3, 3.7, 6, 6.7)])
    run = read_run(record(tmp_path / "start.h5", atoms, "langevin2", 1, stressed_gas, timestep_fs=5.0))
    with RunWriter(tmp_path / "swapping.h5") as writer:
        writer.create(run.header)
        for step in range(40):
            order = [0, 1, 2, 4, 3, 5] if step // 4 % 2 else range(6)
            changes = {"step": step, "whole_step_positions": atoms.positions[order]}
            writer.append({name: values[0] for name, values in run.frames.items()} | changes)
    averages = analyse(tmp_path / "swapping.h5").averages
    assert averages["molecular_fraction"].value == 1
    assert averages["lasting_molecular_fraction"].value == pytest.approx(1 / 3)


def test_a_displaced_ring_gives_the_exact_quantum_kinetic_energy(tmp_path):
    """Within 4σ."""
    well = Well(atom_count=2, noise=0)
    atoms = well.atoms().copy()
    atoms.positions += 0.5
    path = record(tmp_path / "ring.h5", atoms, "pioud", 1000, well.exact, beads=4)
    analysis, exact = analyse(path), well.exact_mode_energies(600, beads=4).sum()
    for name in ("kinetic_energy", "primitive_kinetic_energy", "energy"):
        assert abs(analysis.averages[name].value - exact) < 4 * analysis.averages[name].error < 0.3 * exact
    assert analyse(path, equilibration=0).averages["energy"].value > 1.2 * exact

    beads = read_run(path).frames["bead_positions"][analysis.equilibration :]
    lengths, pair = (
        np.linalg.norm(beads[:, :, 0] - beads[:, :, 1], axis=-1),
        analysis.pair_correlations["H-H"],
    )
    assert np.sqrt(np.cov(pair.r, aweights=pair.g, ddof=0)) == pytest.approx(lengths.std(), rel=0.02)
    with pytest.raises(InputError, match="0 to 1000"):
        analyse(path, equilibration=1001)
