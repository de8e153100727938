"""The i-PI client under a scheduler's signal, and on a full disk."""

import errno
import json
import os
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

from qmcforce.calculators import _ipi_socket
from qmcforce.calculators.ipi import IPIClient
from qmcforce.errors import RunError
from qmcforce.store import ipi_file
from support.ipi_driver import DRIVER
from support.ipi_models import Wells, cluster
from support.ipi_server import PATIENCE, SCRIPTS, started, unique_name


class Approximate(Wells):
    """Sends its own process SIGTERM in the evaluation that brings it to the age `fatal`."""

    fatal = 0

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["energy_approximation"] = "fixed-node"
        if self.age == self.fatal:
            signal.raise_signal(signal.SIGTERM)


def request(connection):
    """One evaluation, as i-PI asks for it. Returns the extras, or None if the client hangs up instead."""
    cells = np.array([9 * np.eye(3), np.eye(3) / 9]).tobytes()
    positions = 1.4 * np.eye(3) + np.random.default_rng().normal(0, 0.01, (3, 3))
    connection.sendall(b"INIT".ljust(12) + np.int32([0, 1]).tobytes() + b" ")
    connection.sendall(b"POSDATA".ljust(12) + cells + np.int32(3).tobytes() + positions.tobytes())
    connection.sendall(b"GETFORCE".ljust(12))
    if head := connection.recv(12 + 8 + 4 + 72 + 72 + 4, socket.MSG_WAITALL):
        return json.loads(connection.recv(int(np.frombuffer(head[-4:], np.int32)[0]), socket.MSG_WAITALL))


@contextmanager
def server(requests, then=lambda: None):
    """Asks that often, and then stays silent until the client hangs up. Yields its port and the answers."""

    def talk():
        with listener.accept()[0] as connection:
            answers = [request(connection) for _ in range(requests)]
            then()
            connection.recv(1)
            return answers

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(PATIENCE)
        yield listener.getsockname()[1], pool.submit(talk)


def client(output, fatal=0, **address):
    atoms = cluster()
    atoms.calc = Approximate()
    atoms.calc.fatal = fatal
    return IPIClient(atoms, output=output, save_interval=1e6, **address)


def terminate():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)


@pytest.mark.parametrize("during", ["a silence", "an evaluation"])
def test_sigterm_saves_every_evaluation(tmp_path, during):
    fatal, then = (0, terminate) if during == "a silence" else (3, lambda: None)
    with server(3, then) as (port, answers), pytest.raises(SystemExit, match="143"):
        client(tmp_path / "beads.h5", fatal, host="127.0.0.1", port=port).run()
    assert ipi_file.read(tmp_path / "beads.h5")["beads"][0]["state"]["age"] == 3
    assert os.listdir(tmp_path) == ["beads.h5"]
    assert answers.result()[0]["energy_approximation"] == "fixed-node"


def test_sigterm_ends_the_wait_for_a_server(tmp_path, monkeypatch):
    connect = _ipi_socket._connect
    monkeypatch.setattr(_ipi_socket, "_connect", lambda *given: terminate() or connect(*given))
    with pytest.raises(SystemExit, match="143"):
        client(tmp_path / "beads.h5", unix=unique_name()).run()
    assert not os.listdir(tmp_path)


def test_on_a_full_disk_the_forces_are_delivered_before_the_error(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with server(1) as (port, answers), pytest.raises(RunError, match=r"cannot write .*beads.h5: No space"):
        client(tmp_path / "beads.h5", host="127.0.0.1", port=port).run()
    assert answers.result()[0]["bead"] == 0
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("struck", ["the launcher", pytest.param("the last rank", marks=pytest.mark.slow)])
def test_sigterm_saves_under_mpi(tmp_path, struck):
    asked = threading.Event()
    with server(3, asked.set) as (port, _):
        words = ["ipi", "H2O", "--host", "127.0.0.1", "--port", str(port), "--output", "beads.h5"]
        with started([SCRIPTS / "mpiexec", "-n", "2", *DRIVER, *words], tmp_path, "client.log") as process:
            assert asked.wait(PATIENCE)
            family = psutil.Process(process.pid).children(recursive=True)
            (process if struck == "the launcher" else max(family, key=lambda own: own.pid)).terminate()
            status = process.wait(PATIENCE)
    assert "stopped by SIGTERM after 3 evaluations" in (tmp_path / "client.log").read_text()
    assert (status, ipi_file.read(tmp_path / "beads.h5")["evaluations"]) == (143, 3)
