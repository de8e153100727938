"""Runs the real i-PI, and reads what it writes."""

import ast
import os
import socket
import subprocess
import sys
import sysconfig
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from ase.units import Bohr

from qmcforce.calculators.ipi import IPIClient

ROOT = Path(__file__).parents[1]
SCRIPTS = Path(sysconfig.get_path("scripts"))
PATIENCE = 60  # seconds after which a process counts as hung

LANGEVIN = "<thermostat mode='langevin'><tau units='femtosecond'> {} </tau></thermostat>"


def unique_name():
    return f"qmcforce-test-{uuid.uuid4().hex[:12]}"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def ipi_input(
    atoms,
    *,
    unix=None,
    port=None,
    mode="unix",
    socket_options="",
    steps=3,
    beads=1,
    temperature_K=300,
    timestep_fs=0.5,
    thermostat=None,
    properties="step, potential",
    trajectories="",
):
    """An NVT input in atomic units, so that i-PI's own conversion factors play no part."""

    def array(values):
        return str(np.ravel(values).tolist())

    address = f"<address>{unix}</address>"
    if port is not None:
        mode, address = "inet", f"<address>127.0.0.1</address><port>{port}</port>"
    cell = atoms.cell.array if atoms.pbc.any() else 30 * np.eye(3)
    return f"""
<simulation verbosity='low' floatformat='%24.16e' safe_stride='1000000' threading='false'>
  <output prefix='run'>
    <properties stride='1' flush='1' filename='out'> [ {properties} ] </properties>
    {trajectories}
  </output>
  <total_steps> {steps} </total_steps>
  <prng><seed> 1 </seed></prng>
  <ffsocket name='client' mode='{mode}' pbc='false'>
    {address} <latency> 1e-4 </latency> {socket_options}
  </ffsocket>
  <system>
    <beads natoms='{len(atoms)}' nbeads='{beads}'>
      <q shape='({beads}, {3 * len(atoms)})'> {array([atoms.positions / Bohr] * beads)} </q>
      <m shape='({len(atoms)})' units='dalton'> {array(atoms.get_masses())} </m>
      <names shape='({len(atoms)})'> [ {", ".join(atoms.symbols)} ] </names>
    </beads>
    <cell shape='(3, 3)'> {array(cell.T / Bohr)} </cell>
    <initialize nbeads='{beads}'>
      <velocities mode='thermal' units='kelvin'> {temperature_K} </velocities>
    </initialize>
    <forces><force forcefield='client'/></forces>
    <ensemble><temperature units='kelvin'> {temperature_K} </temperature></ensemble>
    <motion mode='dynamics'>
      <fixcom> false </fixcom>
      <dynamics mode='nvt'>
        <timestep units='femtosecond'> {timestep_fs} </timestep>
        {thermostat or LANGEVIN.format(100)}
      </dynamics>
    </motion>
  </system>
</simulation>"""


EXTRAS = "<trajectory stride='1' flush='1' filename='extras'> extras </trajectory>"


@contextmanager
def started(command, folder, log, **environment):
    """A process that does not outlive the block."""
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"} | environment
    with open(Path(folder) / log, "w") as stream:
        process = subprocess.Popen(command, cwd=folder, stdout=stream, stderr=stream, env=environment)
    try:
        yield process
    finally:
        process.terminate()  # lets i-PI remove its socket, and mpiexec its ranks
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def ipi_server(folder, text=None, filename="input.xml"):
    if text is not None:
        (Path(folder) / filename).write_text(text)
    with started([sys.executable, SCRIPTS / "i-pi", filename], folder, "ipi.log") as process:
        yield process


def serve(folder, atoms, server, client_atoms=None, **options):
    """Run i-PI to its end with one client in this process, and return the client."""
    where = {"host": "127.0.0.1", "port": server["port"]} if "port" in server else {"unix": unique_name()}
    client = IPIClient(client_atoms or atoms, wait=PATIENCE, **where, **options)
    with ipi_server(folder, ipi_input(atoms, unix=where.get("unix"), **server)) as process:
        client.run()
        assert process.wait(PATIENCE) == 0
    return client


def read_properties(folder):
    return np.loadtxt(Path(folder) / "run.out", ndmin=2)


def read_extras(folder, bead=0, steps=None):
    """One dict per step, as i-PI parsed it."""
    lines = (Path(folder) / f"run.extras_{bead}").read_text().splitlines()
    parsed = map(ast.literal_eval, [line for line in lines if line.startswith("{")][:steps])
    return [{key: per_bead[bead] for key, per_bead in step.items() if key != "raw"} for step in parsed]


def wait_for_text(path, text):
    deadline = time.monotonic() + PATIENCE
    while not (Path(path).exists() and text in Path(path).read_text()):
        assert time.monotonic() < deadline, f"{text!r} never came in {path}"
        time.sleep(0.05)
