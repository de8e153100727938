"""The client against the real i-PI."""

import re
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.units import Bohr, Hartree

from qmcforce.calculators.ipi import IPIClient
from qmcforce.errors import InputError, QMCWarning, RunError
from support.ipi_deviations import largest_deviations
from support.ipi_models import Wells, cluster, uneven_covariance
from support.ipi_server import (
    EXTRAS,
    PATIENCE,
    free_port,
    ipi_input,
    ipi_server,
    read_extras,
    read_properties,
    serve,
    unique_name,
    wait_for_text,
)
from support.ipi_temperatures import measure_temperatures


@pytest.mark.parametrize(
    ("tcp", "beads", "socket_options"),
    [
        (False, 1, "<consolidate_messages> false </consolidate_messages>"),
        (True, 3, "<batch_size> 2 </batch_size>"),
    ],
    ids=["unix", "tcp-batched"],
)
def test_triclinic_energy_forces_and_pressure_equal_the_direct_values(tmp_path, tcp, beads, socket_options):
    where = {"port": free_port()} if tcp else {}
    deviations = largest_deviations(tmp_path, steps=3, beads=beads, socket_options=socket_options, **where)
    assert max(deviations.values()) < 1e-8, deviations


def test_beads_keep_their_calculators_through_a_restart(tmp_path):
    atoms = cluster()
    atoms.set_constraint(FixAtoms([0]))
    covariance = uneven_covariance(atoms, 0.5)
    server = {"steps": 4, "beads": 3, "trajectories": EXTRAS, "properties": "atom_f(0)"}
    atoms.calc = Wells(covariance=covariance)
    with pytest.warns(QMCWarning, match=r"heat i-PI's run by about \d+ K.*--whiten 0.65"):
        client = serve(tmp_path, atoms, server, output=tmp_path / "beads.h5")
    first = [read_extras(tmp_path, bead) for bead in range(3)]

    assert client.evaluations == 15
    assert np.all(read_properties(tmp_path) != 0), "a constraint must not reach i-PI's forces"
    tags = [{step["diagnostics"]["tag"] for step in steps} for steps in first]
    assert [len(each) for each in tags] == [1, 1, 1]
    assert len(set.union(*tags)) == 3
    assert sum("cold_start" in step["diagnostics"] for steps in first for step in steps) == 1
    assert first[2][0]["bead"] == 2
    assert first[0][0]["diagnostics"]["cell_volume"] == 0, "a molecule ignores i-PI's box"
    np.testing.assert_allclose(first[0][0]["forces_error"], np.sqrt(np.diag(covariance)) * Bohr / Hartree)

    name, later = unique_name(), tmp_path / "later"
    later.mkdir()
    restart = (tmp_path / "RESTART").read_text().replace("<total_steps>4<", "<total_steps>6<")
    atoms.calc = Wells(covariance=covariance / 1000, seed=1)
    with ipi_server(later, re.sub(r"qmcforce-test-\w+", name, restart)):
        IPIClient(atoms, unix=name, wait=PATIENCE, output=tmp_path / "beads.h5", resume=True).run()
    for bead, steps in enumerate(first):
        before, after = steps[-1]["diagnostics"], read_extras(later, bead)[-1]["diagnostics"]
        assert after["tag"] == before["tag"]
        assert 2 <= after["age"] - before["age"] <= 3


def test_whitened_noise_holds_the_temperature(tmp_path):
    """Over half of the heat comes from the noise, and over half of the noise from the topping up."""
    measured = measure_temperatures(
        tmp_path, molecules=12, beads=1, steps=800, whiten=1.0, timestep_fs=0.8, tau_fs=4.0
    )
    assert abs(measured.potential - measured.expected_potential) < 4 * measured.potential_error < 0.06
    assert abs(measured.kinetic - measured.expected_kinetic) < 4 * measured.kinetic_error < 0.06


class Interrupting(EMT):
    """Calls `action` in the middle of its evaluation."""

    def __init__(self, action):
        super().__init__()
        self.action = action

    def calculate(self, *arguments):
        self.action()
        super().calculate(*arguments)


def test_a_wrong_atom_count_is_refused_and_a_killed_server_noticed(tmp_path):
    atoms, name, prefix = cluster("H2"), unique_name(), "/tmp/ipi_"
    with ipi_server(tmp_path, ipi_input(atoms, unix=name)) as server:
        with pytest.raises(InputError, match="i-PI sent 2 atoms, but the structure has 3"):
            IPIClient(Atoms("H3", calculator=Wells()), unix=name, wait=PATIENCE).run()
        atoms.calc = Interrupting(lambda: (server.kill(), server.wait()))
        with pytest.raises(RunError, match="vanished without saying EXIT"):
            IPIClient(atoms, unix=name).run()
    Path(prefix + name).unlink()


def test_exit_during_an_evaluation_is_a_clean_end(tmp_path):
    atoms, port = cluster("H2"), free_port()
    # i-PI says EXIT to a client that overruns this limit, and hangs up.
    with ipi_server(tmp_path, ipi_input(atoms, port=port, socket_options="<timeout> 0.1 </timeout>")):
        atoms.calc = Interrupting(lambda: wait_for_text(tmp_path / "ipi.log", "Removing from the list"))
        client = IPIClient(atoms, host="127.0.0.1", port=port, wait=PATIENCE)
        client.run()
    assert client.evaluations == 1


def test_shared_memory_mode_is_refused(tmp_path):
    atoms = cluster()
    atoms.calc = Wells()
    with pytest.raises(InputError, match="mode='shm'> is not supported"):
        serve(tmp_path, atoms, {"mode": "shm"})
