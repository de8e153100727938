"""The client with a noisy calculator inside an ASE mixer, against the real i-PI."""

import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.calculators.mixing import MixedCalculator, SumCalculator
from ase.units import Bohr, Hartree

from qmcforce.calculators._wrapped import seen_through
from qmcforce.calculators.ipi import IPIClient
from qmcforce.errors import InputError, QMCWarning
from qmcforce.store import ipi_file
from support.ipi_models import Wells, cluster, uneven_covariance
from support.ipi_server import EXTRAS, read_extras, serve, unique_name
from support.models import elastic_cell_atoms


def test_errors_beads_and_their_states_pass_through_a_mixer(tmp_path):
    atoms, output = cluster(), tmp_path / "beads.h5"
    covariance = uneven_covariance(atoms, 0.2)

    def mixer(basis):
        return MixedCalculator(Wells(covariance=covariance, basis=basis), Wells(), -0.5, 1.5)

    atoms.calc = mixer("cc-pvdz")
    with pytest.warns(QMCWarning, match="force noise will heat"):
        serve(tmp_path, atoms, {"steps": 2, "beads": 2, "trajectories": EXTRAS}, output=output)
    extras = [read_extras(tmp_path, bead)[-1] for bead in range(2)]
    for own in extras:
        errors = np.array(own["forces_error"]) * Hartree / Bohr
        np.testing.assert_allclose(errors, 0.5 * np.sqrt(np.diag(covariance)), rtol=1e-6)
    tags = [own["diagnostics"]["tag"] for own in extras]
    assert len({"origin", *tags}) == 3

    beads = {own["bead"]: own["state"] for own in ipi_file.read(output)["beads"]}
    (resumed,) = seen_through(mixer("cc-pvdz")).spawn(1)
    resumed.set_state(beads[1])
    resumed.get_forces(atoms)
    assert resumed.diagnostics["tag"] == tags[1]
    atoms.calc = mixer("sto-3g")
    with pytest.raises(InputError, match="basis='cc-pvdz', not 'sto-3g'"):
        IPIClient(atoms, unix=unique_name(), wait=0, output=output, resume=True).run()


def test_a_wrapped_cell_gives_its_stress_and_its_error_for_one_evaluation():
    atoms = elastic_cell_atoms()
    inner, atoms.calc = atoms.calc, seen_through(MixedCalculator(atoms.calc, EMT(), 2.0, 0.0))
    atoms.get_forces()
    np.testing.assert_allclose(atoms.get_stress(), 2 * inner.results["stress"])
    np.testing.assert_allclose(atoms.calc.results["stress_error"], 2 * inner.results["stress_error"])
    assert inner.evaluations == 1
    assert not hasattr(seen_through(SumCalculator([EMT()])), "spawn")
