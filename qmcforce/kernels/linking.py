"""Kernels that only other kernels call are linked into their callers, and need no machine code of their own.

Numba would emit it all the same, which is a good part of the time that compiling takes.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler


class _UnemittedLibrary(codegen.JITCodeLibrary):
    _finalized: bool

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._verify_declare_only_symbols()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        # Once it is finished, numba asks only in order to hand the code its Python environment.
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class LinkOnlyCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, library or _UnemittedLibrary(target.codegen(), "kernel"), *rest)
