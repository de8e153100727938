import io
import math
import os

import pytest

from qmcforce.errors import InputError
from qmcforce.runtime.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def clock(monkeypatch):
    seconds = [0.0]
    monkeypatch.setattr("qmcforce.runtime.progress.monotonic", lambda: seconds[0])
    return seconds


def test_a_pipe_gets_few_plain_lines_with_status_and_time_left(clock):
    stream = io.StringIO()
    progress = Progress(stream)
    progress.phase("sampling")
    for second in range(1, 1001):
        clock[0] = second
        progress.update(second / 1000, "error 0.2")
    progress.close()
    lines = stream.getvalue().split("\n")
    assert lines[:2] == ["sampling ...", "sampling: 1%, error 0.2, 16:30 left"]
    assert lines[-2] == "sampling: 1000.0 s, error 0.2"
    assert len(lines) < 25


def test_a_terminal_gets_a_bar_whose_fraction_can_fall(clock):
    terminal = Terminal()
    progress = Progress(terminal)
    progress.phase("sampling")
    clock[0] = 30
    for fraction in (None, math.nan, 7.0, 0.25):
        progress.update(fraction, "error 0.2")
    progress.note("a remark")
    before, after = terminal.getvalue().split("a remark\n")
    progress.close()
    assert before.endswith("\r")
    assert "sampling  25%|" in after
    assert "01:30 left, error 0.2" in after


def test_a_terminal_that_reports_no_size_still_gets_a_bar():
    screen, terminal = os.openpty()
    with open(terminal, "w") as stream:
        progress = Progress(stream)
        progress.phase("sampling")
        progress.close()
        shown = b""
        while b"\n" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"sampling   0%|" in shown


def test_a_path_is_appended_to_and_can_be_shared(tmp_path):
    path = tmp_path / "run.log"
    path.write_text("earlier\n")
    first, second = Progress(path), Progress(str(path))
    first.note("Å")
    second.note("two")
    assert path.read_text(encoding="utf-8") == "earlier\nÅ\ntwo\n"


def test_no_log_and_a_closed_log_are_both_silent(capsys):
    stream = io.StringIO()
    reporters = [Progress(None), Progress(stream)]
    stream.close()
    for progress in reporters:
        progress.phase("sampling")
        progress.update(0.5, "status")
        progress.note("note")
        progress.close()
    assert capsys.readouterr() == ("", "")


def test_an_unusable_log_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot write the log"):
        Progress(tmp_path / "absent" / "run.log")
    with pytest.raises(InputError, match="a path, a stream or None"):
        Progress(True)
