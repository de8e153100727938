"""A hash of the source that a piece of machine code was made from.

Numba's own check sees only the file of the function that Python calls, and so misses a change in a callee.
"""

from __future__ import annotations

import ast
import functools
import hashlib
import importlib.util
import sys
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

_texts: dict[str, bytes] = {}
_imports_seen: dict[str, object] = {}  # a reload gives a module a new spec
_THIS_PROCESS = uuid.uuid4().hex


def remember_sources(module: str) -> None:
    """Call it while `module` is imported: a file that is edited later no longer says what is running."""
    if module not in _texts:
        for name in [name for name in list(sys.modules) if _is_own(name, module)]:
            _text(name)


def source_digest(modules: Iterable[str]) -> str:
    """Of these modules and all that they import of their own package and of qmcforce, however indirectly.

    Comments, docstrings and layout do not count. The modules' names do, since machine code refers to them.
    """
    digests, pending = {}, list(modules)
    while pending:
        if (name := pending.pop()) not in digests:
            digests[name], imported = _parsed(name)
            pending += imported
    if any(sys.modules[name].__spec__ is not _imports_seen[name] for name in digests):
        # Old and new code are mixed, which no source describes.
        digests[_THIS_PROCESS] = repr([id(sys.modules[name].__spec__) for name in digests])
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()


def _is_own(name: str, importer: str) -> bool:
    return name.partition(".")[0] in ("qmcforce", importer.partition(".")[0])


def _text(name: str) -> bytes:
    if name not in _texts:
        path = getattr(sys.modules[name], "__file__", None)
        _texts[name] = Path(path).read_bytes() if path else b""
        _imports_seen[name] = sys.modules[name].__spec__
    return _texts[name]


@functools.cache
def _parsed(name: str) -> tuple[str, list[str]]:
    """The hash of one module's syntax, and the modules that it imports."""
    tree = ast.parse(_text(name))
    # Kernels see only globals, and the project binds those with plain imports at the top of a file.
    statements = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
    imported = [module for node in statements for module in _imports(node, name)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return hashlib.sha256(ast.dump(tree).encode()).hexdigest(), imported


def _imports(node: ast.Import | ast.ImportFrom, importer: str) -> Iterator[str]:
    names = [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        base = importlib.util.resolve_name(
            "." * node.level + (node.module or ""), sys.modules[importer].__package__
        )
        names = [f"{base}.{name}" if f"{base}.{name}" in sys.modules else base for name in names]
    yield from (name for name in names if _is_own(name, importer))
