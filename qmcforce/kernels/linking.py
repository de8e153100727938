"""How LLVM treats kernels: each is only tidied by itself, and they are optimised together once linked.

Numba would optimise an inner kernel again with each of its callers, and emit machine code for it that nothing
runs. That is about half of the time that compiling takes.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

_OPTIMISATION_LEVEL = 2


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba's code is very wordy, and these few passes shrink it the most."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        builder = self._codegen._pass_builder(opt=_OPTIMISATION_LEVEL)
        builder.getModulePassManager().run(self._final_module, builder)


class _UnemittedLibrary(_Library):
    _finalized: bool

    def _optimize_final_module(self) -> None:
        pass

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


class EntryCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        if library is None:
            library = _Library(target.codegen(), "entry")
            library.enable_object_caching()
        super().__init__(typing, target, library, *rest)
