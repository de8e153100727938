"""`reference="lda"`: its forces against differences of its energy, and runs of the command with it."""

import subprocess
import sys

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

from qmcforce.analysis import analyse
from qmcforce.calculators import QMC
from qmcforce.cli.main import main
from qmcforce.report.files import describe
from qmcforce.store.run_reader import read_run
from support.cases import TRICLINIC, hydrogen
from support.cell_slopes import moved
from support.model_command import differing


@pytest.mark.parametrize(
    ("atoms", "settings", "tolerance"),
    [
        (hydrogen(4, 1.6, seed=1, shape=TRICLINIC), {"twists": (3, 1, 1)}, 2e-4),
        (
            hydrogen(2, 1.4, seed=1, shape=TRICLINIC),
            {"twist_correction": True, "dense_twists": (3, 3, 3)},
            0.01,
        ),
        (hydrogen(6, 1.4, seed=1, shape=TRICLINIC), {}, 2e-4),
        (hydrogen(3, 1.6, seed=1), {"twist": (0.25, 0.1, -0.3)}, 0.2),
        (molecule("H2O"), {}, 0.02),
        (molecule("NH2"), {}, 0.02),
        (molecule("NH2"), {"basis": "ccecp-aug-cc-pvtz"}, 0.02),
    ],
    ids=["twist grid", "corrected", "smeared", "open-shell cell", "molecule", "radical", "fitted density"],
)
def test_forces_and_stress_are_the_slopes_of_its_energy(atoms, settings, tolerance, monkeypatch):
    """A molecule's are taken on another grid, and an open-shell cell's are only a model."""
    monkeypatch.setattr("qmcforce.meanfield.driver._FIELD_CHANGE", 1e-9)
    rng, atoms = np.random.default_rng(0), atoms.copy()
    atoms.rattle(0.05, seed=1)
    reference = QMC(threads=1, **settings)._lda_reference(atoms)
    slopes = -reference.get_forces(atoms).ravel()
    if periodic := atoms.pbc.any():
        slopes = np.append(slopes, reference.get_stress(atoms) * np.repeat([1, 2], 3) * atoms.get_volume())
    # The correction is in single precision, whose 5e-6 eV of rounding would swamp a shorter step.
    step = 3e-3 if settings.get("twist_correction") else 3e-4
    for part in (slice(3 * len(atoms)), slice(-6, None))[: 1 + periodic]:
        direction = np.zeros(3 * len(atoms) + 6)
        direction[part] = slopes[part] / np.linalg.norm(slopes[part]) + rng.normal(0, 0.1, len(slopes[part]))
        ends = [reference.get_potential_energy(moved(atoms, sign * step * direction)) for sign in (1, -1)]
        expected = (ends[0] - ends[1]) / (2 * step)
        assert slopes[part] @ direction[part] == pytest.approx(expected, rel=tolerance)


def test_with_the_twist_correction_it_hardly_depends_on_the_twist():
    atoms, forces = hydrogen(4, 1.3, seed=3), []
    for twist in ((0.1, 0.05, 0.0), (0.4, 0.5, 0.45)):
        for settings in ({}, {"twist_correction": True, "dense_twists": (3, 3, 3)}):
            forces.append(QMC(twist=twist, **settings)._lda_reference(atoms).get_forces(atoms))
    assert np.linalg.norm(forces[1] - forces[3]) < 0.2 * np.linalg.norm(forces[0] - forces[2])


def _words(structure, output, steps, *more):
    settings = "--temperature 1000 --seed 1 --threads 1 --samples 64 --optimize none --timestep 0.2"
    return ["md", str(structure), "--output", str(output), "--steps", str(steps), *settings.split(), *more]


@pytest.fixture
def cell(tmp_path):
    hydrogen(2, 1.8, seed=1).write(path := tmp_path / "h2.extxyz")
    return path


RING = ["--integrator", "pioud", "--beads", "4", "--contracted-beads", "1"]
SPLIT = ["--reference", "lda", "--qmc-every", "3", "--resume"]


@pytest.mark.filterwarnings("ignore:the force noise alone overdamps")
@pytest.mark.parametrize("ring", [[], RING], ids=["classical", "ring"])
def test_the_command_resumes_exactly_and_reports_the_difference(cell, tmp_path, ring):
    whole, parts = tmp_path / "whole.h5", tmp_path / "parts.h5"
    for output, steps in ((whole, 7), (parts, 4), (parts, 7)):
        assert main(_words(cell, output, steps, *SPLIT, *ring)) == 0
    assert [name for name in differing(whole, parts) if "seconds" not in name] == []
    assert {"difference_force", "pressure"} <= set(analyse(whole).averages)
    assert any("between-qmc-steps" in note and "5 of 8" in note for note in describe(str(whole)).warnings)
    assert main(_words(cell, parts, 9, "--resume", *ring)) == 2


def test_ranks_share_the_beads_of_the_reference(cell, tmp_path):
    command = [
        "mpiexec",
        "-n",
        "2",
        sys.executable,
        "-m",
        "qmcforce",
        *_words(cell, tmp_path / "two.h5", 2, *SPLIT, *RING),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    frames, atoms = read_run(tmp_path / "two.h5").frames, hydrogen(2, 1.8, seed=1)
    reference, expected = QMC(threads=1)._lda_reference(atoms), []
    for atoms.positions in frames["bead_positions"][2]:
        expected.append(reference.get_forces(atoms))
    differences = frames["bead_forces"][2] - expected
    np.testing.assert_allclose(differences, [differences[0]] * 4, atol=2e-3)
    assert np.ptp(expected, axis=0).max() > 0.1


def test_a_cell_without_a_fast_lda_is_refused_before_any_work(tmp_path, capsys):
    Atoms("C", cell=[3, 3, 3], pbc=True).write(path := tmp_path / "c.extxyz")
    assert main(_words(path, tmp_path / "run.h5", 2, *SPLIT, "--ecp", "none")) == 2
    assert "a pseudopotential on every atom" in capsys.readouterr().err
    assert not (tmp_path / "run.h5").exists()
