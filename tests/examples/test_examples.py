"""The examples in their short forms, with real QMC. i-PI's are in tests/cli/test_ipi.py."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from ase.io import read

from qmcforce.store.run_reader import read_run

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(name, *words):
        monkeypatch.syspath_prepend((EXAMPLES / name).parent)
        monkeypatch.setattr(sys, "argv", [name, *words])
        try:
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        except SystemExit as stop:
            assert not stop.code
        return capsys.readouterr().out

    return run


def test_the_stretched_bond_of_water_shortens(example):
    assert "angle" in example("relax_water.py", "--quick")
    assert 0.85 < read("water.xyz").get_distance(0, 1) < 1.03


def test_the_h2_curve_is_near_the_exact_one(example):
    """Within 4σ of 0.05 eV, and 0.15 eV for a rough trial function or a finite lattice spacing."""
    energies = re.findall(r"0\.74 Å +(\S+)", example("h2_curve.py", "--quick"))
    assert list(map(float, energies)) == pytest.approx([-31.96, -31.96], abs=0.35)
    assert Path("h2-curve.png").exists()


def test_the_ring_reports_its_kinetic_energy(example):
    found = re.search(r"kinetic energy: (\S+) ± \S+ eV, from too short", example("pioud_h2.py", "--quick"))
    assert 0.2 < float(found[1]) < 0.6


def test_the_campaign_continues_and_plots(example):
    words = ["--atoms", "4", "--jobs", "1", "--optimize", "none", "--no-orbital-response"]
    words += ["--samples", "256", "--densities", "0.8"]
    example("hydrogen/campaign.py", *words, "--steps", "1")
    table = example("hydrogen/campaign.py", *words, "1.6", "--steps", "3")
    assert "resuming" in Path("campaign/h4-5000K-0.8.log").read_text()
    assert read_run("campaign/h4-5000K-0.8.h5").frame_count == 4
    low, high = map(float, re.findall(r"^\| \d[^|]*\|[^|]*\| (\S+)", table, re.MULTILINE))
    assert low < high
    assert "1.6000 g/cm³" in Path("campaign/h4-5000K-1.6.html").read_text(encoding="utf-8")
    assert Path("campaign/h4-5000K.png").exists()
