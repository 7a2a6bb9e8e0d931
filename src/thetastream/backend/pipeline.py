"""A Numba pipeline that leaves a function as LLVM code, for its callers to link.

Numba optimises and emits machine code for every function together with all that it calls, so a
kernel six calls deep is built six times over. Only the entry point is ever called from Python, so
here the work is done once, there. This leans on Numba's internals; if they are not as expected,
``PIPELINE`` is the ordinary one and compiling is merely slower.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core import codegen, compiler

# A function's environment holds its Python constants, for print and for raising exceptions.
_ENVIRONMENTS: dict[str, Any] = {}


class _Environments:
    @staticmethod
    def set_env(name: str, environment: Any) -> None:
        _ENVIRONMENTS[name] = environment


class _LinkOnlyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    @property
    def codegen(self) -> Any:
        return _Environments if self._finalized else self._codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _EntryLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        # Private functions can be inlined and dropped, and no other cached kernel can bind to them.
        for function in self._final_module.functions:
            is_linked_in = function.linkage == Linkage.linkonce_odr
            if is_linked_in and function.name.startswith("_ZN"):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _LinkOnlyCompiler(compiler.Compiler):  # type: ignore[misc]
    library_class: Any = _LinkOnlyLibrary

    def compile_extra(self, function: Any) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = self.library_class(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _EntryCompiler(_LinkOnlyCompiler):
    library_class = _EntryLibrary


def bind_environments(entry: Any) -> None:
    """Give the functions inside a newly compiled entry point their environments."""
    for result in entry.overloads.values():
        if not entry.stats.cache_hits:
            for variable in result.library._final_module.global_variables:
                if variable.name in _ENVIRONMENTS:
                    result.library.codegen.set_env(variable.name, _ENVIRONMENTS[variable.name])


_HOOKS = (
    "codegen",
    "_optimize_final_module",
    "_finalize_final_module",
    "_finalize_dynamic_globals",
)
_USABLE = all(hasattr(codegen.JITCodeLibrary, name) for name in _HOOKS)
PIPELINE = _LinkOnlyCompiler if _USABLE else compiler.Compiler
ENTRY_PIPELINE = _EntryCompiler if _USABLE else compiler.Compiler
