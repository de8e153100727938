"""Locks, with `flock` and without."""

import errno
import fcntl
import os
import socket
import subprocess
import threading
import time
from contextlib import ExitStack

import pytest

from qmcforce.kernels import compiling
from qmcforce.runtime import locks
from qmcforce.runtime.locks import FileLock, InUseError


@pytest.fixture(params=[None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def lock(request, tmp_path, monkeypatch):
    def missing(*_):
        raise OSError(request.param, os.strerror(request.param))

    if request.param:
        monkeypatch.setattr(fcntl, "flock", missing)
    for name in ("HEARTBEAT_SECONDS", "_SETTLING_SECONDS", "_POLL_SECONDS"):
        monkeypatch.setattr(locks, name, 0.005)
    return FileLock.guarding(tmp_path / "run.h5")


def test_a_refusal_names_the_lock_and_its_holder(lock, tmp_path):
    other = FileLock.guarding(tmp_path / "run.h5")
    with lock:
        for action in (other.acquire, other.check_free):
            with pytest.raises(InUseError) as refusal:
                action()
            assert f"process {os.getpid()} on {socket.gethostname()} holds the lock {lock.path}" in str(
                refusal.value
            )
    with other:
        pass
    assert not list(tmp_path.iterdir())


def test_the_lock_of_a_process_that_died_here_is_taken(lock):
    with subprocess.Popen(["true"]) as dead:
        pass
    lock.path.write_text(f"{dead.pid}\n{socket.gethostname()}\n")
    with lock:
        assert lock.path.read_text().startswith(f"{os.getpid()}\n")


@pytest.mark.parametrize("record", ["12\nnode7\n", ""])
def test_a_lock_expires_without_a_heartbeat(lock, record):
    lock.path.write_text(record)
    nearly_expired = time.time() - locks.EXPIRY_SECONDS + 0.03
    os.utime(lock.path, (nearly_expired, nearly_expired))
    with lock:
        assert lock.path.read_text().startswith(f"{os.getpid()}\n")


def test_a_heartbeat_holds_a_lock_against_another_host(lock, tmp_path, monkeypatch):
    with lock:
        monkeypatch.setattr(socket, "gethostname", lambda: "node8")
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)  # as where it reaches only one host
        with pytest.raises(InUseError, match=f"process {os.getpid()} on"):
            FileLock.guarding(tmp_path / "run.h5").acquire()


def test_a_holder_that_was_taken_for_dead_leaves_the_new_lock_alone(lock):
    with lock:
        lock.path.write_text("12\nnode7\n")
    assert lock.path.read_text() == "12\nnode7\n"


@pytest.mark.parametrize("stuck", [True, False])
def test_a_kernel_waits_for_its_code_but_not_for_ever(tmp_path, monkeypatch, stuck):
    code = tmp_path / "entry-1"
    monkeypatch.setattr(locks, "_POLL_SECONDS", 0.005)
    if stuck:
        monkeypatch.setattr(compiling, "_PATIENCE_SECONDS", 0.01)
    else:
        threading.Timer(0.05, code.touch).start()
    with FileLock(code.with_suffix(".lock"), "code"), ExitStack() as stack:
        compiling._await_turn(code, stack)
        assert code.exists() != stuck
