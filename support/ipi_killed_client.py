"""Serve the real i-PI from two clients, and kill one in the middle of an evaluation."""

from __future__ import annotations

import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io import write
from ase.units import Bohr, Hartree

from support.ipi_driver import DRIVER, morse
from support.ipi_server import (
    EXTRAS,
    PATIENCE,
    free_port,
    ipi_input,
    ipi_server,
    read_extras,
    read_properties,
    started,
    unique_name,
    wait_for_text,
)

BEADS = 4


@dataclass(frozen=True)
class Outcome:
    statuses: tuple[int, int, int]  # of the killed client, the other, and i-PI
    steps_in_order: bool
    steps_with_both_clients: int
    largest_force_deviation: float  # eV/Å, from direct calls at i-PI's positions

    @property
    def holds(self) -> bool:
        ended_well = self.statuses == (-signal.SIGKILL, 0, 0) and self.steps_in_order
        return ended_well and self.steps_with_both_clients > 0 and self.largest_force_deviation < 1e-8


def hydrogen() -> Atoms:
    return Atoms("H2", [[0, 0, 0], [0.1, 0.2, 0.7]])


def run_with_a_killed_client(folder: Path, steps: int, kill_at: int, tcp: bool = False) -> Outcome:
    write(folder / "h2.xyz", hydrogen())
    name, port = unique_name(), free_port() if tcp else None
    where = ["--host", "127.0.0.1", "--port", str(port)] if tcp else ["--unix", name]
    command = [*DRIVER, "ipi", "h2.xyz", *where]
    vectors = [f"atom_{v}({atom};{bead})" for v in "xf" for bead in range(BEADS) for atom in range(2)]
    output = {"properties": ", ".join(["step", *vectors]), "trajectories": EXTRAS}
    with (
        started(command, folder, "victim.log", MODEL_FAULT=f"kill {kill_at}") as victim,
        started(command, folder, "survivor.log") as survivor,
    ):
        for log in ("victim.log", "survivor.log"):
            wait_for_text(folder / log, "waiting for i-PI")
        text = ipi_input(hydrogen(), unix=name, port=port, beads=BEADS, steps=steps, **output)
        with ipi_server(folder, text) as server:
            statuses = (victim.wait(PATIENCE), survivor.wait(PATIENCE), server.wait(PATIENCE))

    rows = read_properties(folder)
    positions, forces = rows[:, 1:].reshape(-1, 2, BEADS, 2, 3).swapaxes(0, 1).reshape(2, -1, 2, 3)
    direct = [morse().get_forces(Atoms("H2", bead * Bohr)) for bead in positions]
    served_by = [[step["diagnostics"]["process"] for step in read_extras(folder, b)] for b in range(BEADS)]
    return Outcome(
        statuses,
        rows[:, 0].tolist() == list(range(steps + 1)),
        sum(len(set(step)) == 2 for step in zip(*served_by, strict=True)),
        float(np.abs(forces * Hartree / Bohr - direct).max()),
    )
