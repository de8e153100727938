"""The cache of machine code, tried on a small package of kernels in processes of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import qmcforce
from qmcforce.runtime.locks import FileLock

FILES = {
    "__init__": "",
    "constants": "FACTOR = 2\n",
    "inner": """
from qmcforce.kernels.compiling import kernel
from toy.constants import FACTOR
@kernel
def scaled(x):
    return FACTOR * x
""",
    "first": """
from qmcforce.kernels.compiling import EntryPoint
from toy import inner
@EntryPoint
def entry(x):
    return inner.scaled(x)
""",
    "second": """
from qmcforce.kernels.compiling import EntryPoint
@EntryPoint
def entry(x):
    return x + 10
""",
    # As the forms of Φ do, this brings its own kernel, which the entry point does not import.
    "form": """
from typing import NamedTuple
from qmcforce.kernels.compiling import kernel
class Form(NamedTuple):
    x: float
@kernel
def value(form):
    return 5 * form.x
""",
    "generic": """
import sys
from numba.extending import overload
from qmcforce.kernels.compiling import EntryPoint
def value(form): ...
@overload(value)
def choose(form):
    chosen = sys.modules[form.instance_class.__module__].value
    return lambda form: chosen(form)
@EntryPoint
def entry(form):
    return value(form)
""",
}
SCRIPT = """
from toy import first, second, form, generic
{before}
for entry, argument in [{calls}]:
    entry.prepare(type(argument), (argument,), lambda: None)
    print(entry(argument), "loaded" if entry._dispatcher.stats.cache_hits else "compiled")
"""
FIRST, SECOND, GENERIC = "(first.entry, 1.5),", "(second.entry, 1.5),", "(generic.entry, form.Form(1.5)),"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(text)
    return tmp_path


def start(folder, calls, before="", **changes):
    environment = os.environ | {
        "QMCFORCE_CACHE_DIR": str(folder / "cache"),
        "PYTHONPATH": str(Path(qmcforce.__file__).parents[1]),
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    arguments = [sys.executable, "-c", SCRIPT.format(calls=calls, before=before)]
    return subprocess.Popen(
        arguments, cwd=folder, env=environment | changes, stdout=subprocess.PIPE, text=True
    )


def run(folder, calls, before="", **changes):
    return start(folder, calls, before, **changes).communicate(timeout=120)[0].splitlines()


def edit(folder, name, old, new):
    (folder / "toy" / f"{name}.py").write_text(FILES[name].replace(old, new))


def test_of_processes_that_start_together_one_compiles(folder):
    processes = [start(folder, FIRST) for _ in range(2)]
    assert sorted(process.communicate()[0] for process in processes) == ["3.0 compiled\n", "3.0 loaded\n"]


def test_an_edit_recompiles_what_depends_on_it_and_nothing_else(folder):
    calls = FIRST + SECOND + GENERIC
    assert run(folder, calls) == ["3.0 compiled", "11.5 compiled", "7.5 compiled"]
    edit(folder, "constants", "2", "4")
    edit(folder, "second", "    return", '    """Words."""\n    # More words.\n    return')
    edit(folder, "form", "5 *", "7 *")
    assert run(folder, calls) == ["6.0 compiled", "11.5 loaded", "10.5 compiled"]


def test_an_edit_after_the_import_does_not_file_old_code_under_the_new_source(folder):
    assert run(folder, FIRST, "open('toy/constants.py', 'w').write('FACTOR = 4')") == ["3.0 compiled"]
    assert run(folder, FIRST) == ["6.0 compiled"]


def test_a_reload_does_not_file_new_code_under_the_old_source(folder):
    before = "open('toy/second.py', 'a').write(' + 1'); import importlib; importlib.reload(second)"
    (folder / "toy" / "second.py").write_text(FILES["second"].rstrip())
    assert run(folder, SECOND, before) == ["12.5 compiled"]
    (folder / "toy" / "second.py").write_text(FILES["second"])
    assert run(folder, SECOND) == ["11.5 compiled"]


def test_no_process_waits_for_a_lock_unless_it_lacks_that_variant(folder):
    run(folder, FIRST)
    (code,) = [path for path in (folder / "cache").iterdir() if not path.suffix]
    with FileLock(code.with_suffix(".lock"), code.name):
        assert run(folder, FIRST) == ["3.0 loaded"]
        assert run(folder, "(first.entry, 2),") == ["4 compiled"]


def test_damaged_code_is_compiled_again(folder):
    run(folder, FIRST)
    (code,) = [path for path in (folder / "cache").iterdir() if not path.suffix]
    code.write_bytes(code.read_bytes()[:-100] + bytes(100))
    assert run(folder, FIRST) == ["3.0 compiled"]


def test_it_runs_with_nowhere_to_keep_the_cache(folder):
    blocked = str(folder / "toy" / "first.py" / "below-a-file")
    places = {"QMCFORCE_CACHE_DIR": blocked, "XDG_CACHE_HOME": blocked, "TMPDIR": str(folder)}
    assert run(folder, FIRST, **places) == ["3.0 compiled"]
