import os
import subprocess
import sys

from qmcforce.wavefunctions import compiling

SCRIPT = """
import doubling
doubling.double.prepare("real", (1.5,), lambda: print("compiling"))
print(doubling.double(1.5))
"""
MODULE = """
from qmcforce.wavefunctions.compiling import EntryPoint
@EntryPoint
def double(x):
    return 2 * x
"""


def _start(folder, **environment):
    (folder / "doubling.py").write_text(MODULE)
    arguments = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(
        arguments, cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def test_of_processes_that_start_together_one_compiles_and_says_so(tmp_path):
    processes = [_start(tmp_path, QMCFORCE_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2)]
    assert sorted(process.communicate()[0] for process in processes) == ["3.0\n", "compiling\n3.0\n"]


def test_it_runs_with_nowhere_to_keep_the_cache(tmp_path):
    blocked = str(tmp_path / "doubling.py" / "below-a-file")
    process = _start(tmp_path, QMCFORCE_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked, TMPDIR=str(tmp_path))
    assert process.communicate()[0] == "compiling\n3.0\n"


def test_the_digest_follows_kernel_files_only(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_PACKAGE", tmp_path)
    digest = compiling.source_digest.__wrapped__
    (tmp_path / "callee.py").write_text(MODULE)
    before = digest()
    (tmp_path / "plain.py").write_text("x = 1")
    assert digest() == before
    (tmp_path / "callee.py").write_text(MODULE.replace("2 *", "3 *"))
    assert digest() != before
