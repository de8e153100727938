"""Geminal powers and Pfaffians through the calculator. Statistical tests allow 4σ."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Hartree

from qmcforce.calculators import QMC
from qmcforce.errors import InputError, QMCWarning
from support.cases import chain
from support.references import misses, molecular_values, triclinic_h4
from support.single_point import BARE_HARTREE_FOCK, evaluate

RUN = {"seed": 1, "threads": 1}
FROZEN = {"optimize": "none", "compute_forces": False, "samples": 20_000, **RUN}


@pytest.fixture(scope="module")
def broken_bond(tmp_path_factory):
    """The path of the geminal of H2 at 6 bohr, and its results."""
    atoms, path = chain(2, 6.0), tmp_path_factory.mktemp("saved") / "geminal.h5"
    results = evaluate(atoms, ansatz="agp", compute_forces=False, **RUN)
    atoms.calc.save(path)
    return path, results


def test_a_geminal_breaks_a_bond(broken_bond):
    """The exact energy is −1.0008 Ha, and Hartree-Fock's is 0.18 Ha higher."""
    assert broken_bond[1]["energy"] / Hartree == pytest.approx(-1.0008, abs=0.004)


@pytest.mark.parametrize("ansatz", [None, "agpn", "pfaffian", "pfn"])
def test_a_saved_geminal_keeps_its_energy_in_every_ansatz_that_can_hold_it(broken_bond, ansatz):
    path, before = broken_bond
    results = evaluate(atoms := chain(2, 6.0), wavefunction=path, ansatz=ansatz, **FROZEN)
    error = np.hypot(results["energy_error"], before["energy_error"])
    assert abs(results["energy"] - before["energy"]) < 4 * error < 0.2
    assert atoms.calc.settings.ansatz == (ansatz or "agp")
    assert atoms.calc.diagnostics["conversion_overlap"] == pytest.approx(1, abs=0.01)


def test_a_conversion_that_loses_much_warns(broken_bond):
    with pytest.warns(QMCWarning, match=r"overlap of only 0\.[78]"):
        results = evaluate(chain(2, 6.0), wavefunction=broken_bond[0], ansatz="sd", **FROZEN)
    assert results["energy"] > broken_bond[1]["energy"] + 1


@pytest.mark.parametrize("ansatz", ["agp", "pfaffian"])
def test_a_converted_hartree_fock_determinant_has_its_exact_forces(ansatz):
    atoms = Atoms("H3", [[0, 0, 0], [0.8, 0.1, 0], [2.0, 0.3, 0.2]])
    results = evaluate(atoms, ansatz=ansatz, samples=300_000, **BARE_HARTREE_FOCK, **RUN)
    assert max(misses(results, molecular_values(atoms, "cc-pvdz", spin=1)).values()) < 4
    assert results["forces_error"].max() < 0.1
    assert results["forces_approximation"] == ""


@pytest.mark.parametrize(
    ("settings", "label"),
    [
        ({"ansatz": "agpn", "molecular_orbitals": 4}, ""),
        ({"ansatz": "pfaffian"}, ""),
        ({"ansatz": "agp", "pairing_cutoff": 3.0, "embedded_orbitals": 2}, "restricted-pairing"),
    ],
)
def test_the_pairing_follows_the_atoms(settings, label):
    atoms = chain(4, 2.0)
    first = evaluate(atoms, target_force_error=0.3, **settings, **RUN)
    atoms.positions[0, 2] -= 0.02
    assert abs(atoms.get_potential_energy() - first["energy"]) < 0.4
    assert atoms.calc.results["variance"] < 2 * first["variance"] < 0.1 * Hartree**2
    assert atoms.calc.results["forces_approximation"] == label
    assert atoms.calc.diagnostics["carried"]
    assert atoms.calc.diagnostics["optimisation_iterations"] <= 8


def test_a_geminal_optimises_at_a_twist():
    settings = {"twist": (0.25, 0.1, -0.3), "compute_forces": False, **RUN}
    sd, agp = (
        evaluate(triclinic_h4(), **settings),
        evaluate(atoms := triclinic_h4(), ansatz="agp", **settings),
    )
    assert agp["energy"] - sd["energy"] < 3 * np.hypot(sd["energy_error"], agp["energy_error"]) < 0.2
    (stored,) = atoms.calc.get_state()["wavefunction"]["parameters"]["orbitals"]
    # Each natural pair gives two equal values. The determinant that it starts from has only two pairs.
    amplitudes = np.linalg.svd(stored["pairing"]["matrix"], compute_uv=False)[::2]
    assert amplitudes[2] > 0.005 * amplitudes[1]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"ansatz": "agp", "spin": 2}, "pairs opposite spins"),
        ({"ansatz": "pfaffian", "charge": 1}, "only one"),
        ({"ansatz": "pfn", "spin": 2, "molecular_orbitals": 1}, "at least the 2 electrons"),
        ({"ansatz": "agpn", "molecular_orbitals": 11}, "at most the 10 basis functions"),
        ({"ansatz": "agp", "molecular_orbitals": 2}, "belongs to ansatz='agpn' or 'pfn'"),
        ({"ansatz": "multideterminant"}, "needs a wavefunction with determinants"),
    ],
)
def test_an_ansatz_that_cannot_work_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        QMC(**settings).get_forces(molecule("H2"))
