"""Broken messages, which the real i-PI does not send, and bad arguments."""

import socket
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.emt import EMT
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcforce.calculators.ipi import IPIClient
from qmcforce.errors import InputError, QMCWarning, RunError
from qmcforce.store.tree import load_tree
from support.ipi_models import Wells, cluster
from support.ipi_server import PATIENCE, unique_name


def header(word):
    return word.ljust(12).encode()


def init(bead=0, length=1):
    return header("INIT") + np.int32([bead, length]).tobytes() + b" "


def posdata(position=0.1, count=3):
    cells = np.array([9 * np.eye(3), np.eye(3) / 9]).tobytes()
    return header("POSDATA") + cells + np.int32(count).tobytes() + np.full(9, position).tobytes()


def step(bead=0):
    return init(bead) + posdata() + header("GETFORCE")


@contextmanager
def scripted_server(script, hang_up=True):
    """Sends `script` to the first client on a loopback port, whose address it yields."""

    def talk():
        connection, _ = listener.accept()
        with connection, suppress(OSError):
            connection.sendall(script)
            if hang_up:
                connection.shutdown(socket.SHUT_WR)
            while connection.recv(4096):
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=talk, daemon=True)
        thread.start()
        yield {"host": "127.0.0.1", "port": listener.getsockname()[1]}
        thread.join(PATIENCE)


def run(script, hang_up=True, calculator=None, atoms=None, **options):
    atoms = atoms or cluster()
    atoms.calc = calculator or Wells()
    with scripted_server(script, hang_up) as address:
        IPIClient(atoms, **address, **options).run()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (b"", "vanished without saying EXIT"),
        (b"STAT", "cut short in its header: the connection closed"),
        (init()[:15], "cut short in INIT"),
        (init() + posdata()[:-1], "cut short in POSDATA"),
        (b"HTTP/1.1 400 Bad Request", "unknown header b'HTTP/1.1 400'"),
        (init(length=-5), "corrupt INIT"),
        (init(length=2**31 - 1), "corrupt INIT"),
        (header("GETFORCE"), "GETFORCE out of order"),
        (posdata(), "POSDATA out of order"),
        (init() + posdata(np.nan), "not finite"),
    ],
)
def test_a_broken_message_is_named(script, message):
    with pytest.raises(RunError, match=message):
        run(script)


@pytest.mark.parametrize("script", [b"STAT", init() + posdata()[:-1]])
def test_a_message_that_stalls_does_not_hang(script):
    with pytest.raises(RunError, match=r"cut short .* nothing more came for 0.05 s"):
        run(script, hang_up=False, timeout=0.05)


def test_an_absurd_atom_count_is_refused_before_its_positions_are_awaited():
    with pytest.raises(InputError, match="i-PI sent 2147483647 atoms"):
        run(init() + posdata(count=2**31 - 1), hang_up=False)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, len(step()) + 11))
def test_a_conversation_cut_anywhere_is_an_error(length):
    with pytest.raises(RunError, match=r"cut short|vanished"):
        run((step() + header("EXIT"))[:length])


def test_the_beads_are_saved_when_the_server_vanishes(tmp_path):
    with pytest.raises(RunError, match="vanished"):
        run(step(0) + step(1), output=tmp_path / "beads.h5")
    _, tree = load_tree(tmp_path / "beads.h5", "qmcforce-ipi", 1)
    assert [entry["bead"] for entry in tree["beads"]] == [0, 1]


def test_forces_that_are_not_finite_never_reach_the_server():
    with pytest.raises(RunError, match="forces for bead 0 came out as NaN"):
        run(step(), calculator=Wells(stiffness=np.nan))


WHITE = {"whiten": 0.5, "temperature_K": 300, "timestep": 0.5 * units.fs, "beads": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_beads": 1}, "more than max_beads=1"),
        (WHITE, "for beads=1, but i-PI has sent 2"),
        ({"atoms": Atoms("H3", cell=[3, 3, 3], pbc=True)}, "no stress"),
    ],
)
def test_a_doubtful_run_is_warned_of_once(options, message):
    with pytest.warns(QMCWarning, match=message) as caught, pytest.raises(RunError, match="vanished"):
        run(step(0) + step(1) + step(0), **options)
    assert len(caught) == 1


def test_a_server_that_never_comes_is_reported():
    atoms = Atoms("H2", calculator=Wells())
    with pytest.raises(RunError, match=r"no i-PI server answered at /tmp/ipi_qmcforce-test-\w+ within 0.2 s"):
        IPIClient(atoms, unix=unique_name(), wait=0.2).run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unix": None}, "say where i-PI listens"),
        ({"port": 1}, "not both"),
        ({"unix": None, "host": "127.0.0.1", "port": 70000}, "port must be"),
        ({"unix": "x" * 200}, "longer than"),
        ({"wait": -1}, "wait must be"),
        ({"timeout": float("nan")}, "timeout must be"),
        ({"max_beads": 1.5}, "max_beads must be a whole number"),
        ({"resume": True}, "resume needs an output"),
        ({"output": "beads.h5"}, "EMT has no spawn"),
        ({"whiten": 0.5, "beads": 4}, "whitening needs .*: temperature_K, timestep"),
        (WHITE | {"whiten": 50}, "no thermostat can absorb"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        IPIClient(Atoms("H2", calculator=EMT()), **{"unix": unique_name()} | options)


def test_atoms_need_a_calculator():
    with pytest.raises(InputError, match="a calculator"):
        IPIClient(Atoms("H2"), unix=unique_name())
