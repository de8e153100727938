"""Every Python block of the README and the manual runs as written, with less sampling and fewer steps.

The blocks of a page share a namespace and a temporary folder. The pages on development are not run here.
"""

import ast
import re
import runpy
import shutil
import subprocess
import sys
import uuid
import warnings
from contextlib import ExitStack
from pathlib import Path

import pytest

from qmcforce import analysis, calculators, dynamics, errors, observables, structure

ROOT = Path(__file__).parents[2]
PAGES = [
    path.relative_to(ROOT).as_posix()
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if not path.is_relative_to(ROOT / "docs" / "development")
]
SAMPLES, STEPS = 256, 2
STRUCTURES = ("ipi-h2-pimd/h2.xyz", "ipi-hydrogen-npt/h8.xyz")

# What a page's reader has run in the shell before its first block, cut short.
QUICK = f"--optimize none --samples {SAMPLES} --threads 1 --seed 1"
SHORT_DYNAMICS = f"md H2 --output md.h5 --temperature 1000 --steps {STEPS} {QUICK}"
COMMANDS = {
    "docs/start/molecule.md": f"run H2O --output water.h5 {QUICK}",
    "docs/start/hydrogen.md": SHORT_DYNAMICS.replace("H2", "h8.xyz --twist 0.25 0.25 0.25"),
    "docs/how-to/analysis.md": SHORT_DYNAMICS,
    "docs/reference/file-formats.md": SHORT_DYNAMICS,
}

# The warnings that so few samples provoke. Any other QMCWarning fails the test.
EXPECTED = {
    "docs/how-to/choose-a-method.md": ["The projection is too short"],
    "docs/how-to/afqmc.md": ["The projection is too short"],
    "docs/how-to/determinants.md": ["The projection is too short"],
    "docs/how-to/ipi.md": ["force noise will heat"],
}


def blocks(page):
    """Each is padded with empty lines, so that a traceback gives the line of the page."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(1)) + found[1]
        for found in re.finditer(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    ]


def override(monkeypatch, owner, name, **forced):
    """Make a function or method take these keywords, whatever its caller says."""
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **given: original(*args, **given | forced))


def shrink(monkeypatch):
    override(monkeypatch, calculators.QMC, "__init__", samples=SAMPLES, threads=1, seed=1)
    override(monkeypatch, observables, "observe", samples=SAMPLES)
    override(monkeypatch, dynamics.NoisyRelax, "run", steps=STEPS)
    override(monkeypatch, dynamics.NoisyVibrations, "run", target_frequency_error=2000)
    for integrator in (dynamics.SecondOrderLangevin, dynamics.FirstOrderLangevin, dynamics.PIOUD):
        monkeypatch.setattr(integrator, "run", lambda self, steps, run=integrator.run: run(self, STEPS))


def run_command(monkeypatch, words):
    monkeypatch.setattr(sys, "argv", ["qmcforce", *words.split()])
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("qmcforce", run_name="__main__")
    assert not stop.value.code


def start_ipi(monkeypatch, cleanup):
    """The real server, on the example's input, with two beads and a socket that no other run shares."""
    example, address = ROOT / "examples" / "ipi-h2-pimd", f"qmcforce-manual-{uuid.uuid4().hex[:12]}"
    text = (example / "input.xml").read_text(encoding="utf-8").replace("qmcforce-h2", address)
    text = re.sub(r"(?<=<total_steps>)[^<]*", str(STEPS), re.sub(r"nbeads='\d+'", "nbeads='2'", text))
    Path("input.xml").write_text(text, encoding="utf-8")
    server = cleanup.enter_context(subprocess.Popen(["i-pi", "input.xml"]))
    cleanup.callback(server.terminate)
    override(monkeypatch, calculators.IPIClient, "__init__", unix=address, wait=60)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_the_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in STRUCTURES:
        shutil.copy(ROOT / "examples" / name, tmp_path)
    with warnings.catch_warnings(), ExitStack() as cleanup:
        warnings.simplefilter("error", errors.QMCWarning)
        for start in EXPECTED.get(page, []):
            warnings.filterwarnings("ignore", re.escape(start), errors.QMCWarning)
        if page in COMMANDS:
            run_command(monkeypatch, COMMANDS[page])
        if page == "docs/how-to/ipi.md":
            start_ipi(monkeypatch, cleanup)
        shrink(monkeypatch)
        namespace = {"__name__": "__main__"}
        for block in blocks(page):
            exec(compile(block, ROOT / page, "exec"), namespace)


def test_no_python_block_is_passed_over():
    """A block that is indented, or marked in another way, would not be run."""
    for page in PAGES:
        text = (ROOT / page).read_text(encoding="utf-8")
        fences = re.findall(r"(?:```|~~~) *\{? *\.?py", text, re.IGNORECASE)
        assert len(fences) == len(blocks(page)), page


def test_the_blocks_import_only_public_names():
    public = {
        module.__name__: module.__all__
        for module in (analysis, calculators, dynamics, errors, observables, structure)
    }
    for page in PAGES:
        for node in ast.walk(ast.parse("".join(blocks(page)))):
            if isinstance(node, ast.Import | ast.ImportFrom) and "qmcforce" in ast.unparse(node):
                allowed = public.get(getattr(node, "module", None), [])
                assert all(alias.name in allowed for alias in node.names), f"{page}: {ast.unparse(node)}"
