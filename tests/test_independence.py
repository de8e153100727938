"""Tests, validation and benchmarks import none of each other. What they share is in support/."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SUITES = ("tests", "validation", "benchmarks")


def imported_suites(text):
    """It reads text and not syntax, so as to see scripts in strings, and names given to -m or to a patch."""
    suite = f"({'|'.join(SUITES)})"
    patterns = [
        rf"\bfrom {suite}[\w.]* import\b",
        rf"\bimport (?:[\w.]+, )*{suite}\b",
        rf"""(?:["']|(?<!`python) -m ){suite}\.\w""",
    ]
    return {name for pattern in patterns for name in re.findall(pattern, text)}


@pytest.mark.parametrize("folder", [*SUITES, "support"])
def test_a_folder_imports_no_suite_but_itself(folder):
    found = {
        path.relative_to(ROOT).as_posix(): imported_suites(path.read_text(encoding="utf-8")) - {folder}
        for path in (ROOT / folder).rglob("*.py")
    }
    assert found
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from {}.energies import chain",
        "from {} import path",
        "import sys, {}.path",
        "script = 'import sys; from {}.path import POINTS'",
        "command = [python, '-m', '{}.path']",
        "command = 'python -m {}.path'",
    ],
)
def test_each_way_of_importing_is_seen(line):
    assert imported_suites(line.format("validation")) == {"validation"}
    assert imported_suites(line.format("support")) == set()
