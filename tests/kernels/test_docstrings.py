"""Each kernel's docstring gives its equation, or a paper's equation by number."""

import ast
import os
import re
from pathlib import Path

import pytest

import qmcforce

DECORATORS = {"kernel", "inlined", "EntryPoint", "_of_the_form"}
EQUATION = re.compile(r"\S\s(=|\+=|−=|←)\s\S")
CITATION = re.compile(r"\bEqs?\.\s\(?\d")


def kernels(source):
    """Each kernel's name, and whether its docstring says what it computes."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef) and DECORATORS & set(map(ast.unparse, node.decorator_list)):
            text = ast.get_docstring(node) or ""
            yield node.name, bool(EQUATION.search(text) or CITATION.search(text))


def test_every_kernel_gives_its_equation():
    root = Path(qmcforce.__file__).parent
    found = {
        f"{path.relative_to(root).as_posix()}: {name}": explained
        for folder, _, _ in os.walk(root, followlinks=True)
        for path in Path(folder).glob("*.py")
        for name, explained in kernels(path.read_text(encoding="utf-8"))
    }
    # The wavefunctions lie behind a symbolic link, which a search could miss.
    assert "wavefunctions/basis.py: add_values" in found
    assert [name for name, explained in found.items() if not explained] == []


@pytest.mark.parametrize(
    ("body", "explained"),
    [
        ("pass", False),
        ('"""Updates the inverse."""', False),
        ('"""As in Nakano et al. (2020)."""', False),
        ('"""Call it with fast=True."""', False),
        ('"""Nakano et al., Eq. 21."""', True),
        ('"""out += weight · χ."""', True),
    ],
)
def test_words_alone_do_not_count(body, explained):
    assert list(kernels(f"@kernel\ndef f():\n    {body}\ndef plain():\n    pass")) == [("f", explained)]
