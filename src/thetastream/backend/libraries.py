"""Numba code libraries that optimise a kernel once, as a whole.

Numba optimises and emits machine code for every function together with all that it calls, so a
kernel six calls deep is built six times over. Only the entry point is ever called from Python, so
here each function is just tidied, and the real work is done there.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen

# In instructions. LLVM optimises a function again in each caller that takes it in, so in a large
# kernel the large functions stay apart, but for those that a ``hot_loop`` calls.
_LARGE_KERNEL, _LARGE_FUNCTION = 18_000, 300

# A function's environment holds its Python constants, for print and for raising exceptions.
_ENVIRONMENTS: dict[str, Any] = {}


class _Environments:
    @staticmethod
    def set_env(name: str, environment: Any) -> None:
        _ENVIRONMENTS[name] = environment


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def __init__(self, generator: Any, name: str) -> None:
        super().__init__(generator, name)
        self.sizes: dict[str, int] = {}
        self.is_hot = False

    def _optimize_functions(self, module: Any) -> None:
        # Just enough for Numba's pruning to see which reference counts cancel.
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())

    def _link_callees(self) -> None:
        for library in _callees(self):
            self._reload_init.update(library._reload_init)
            self.sizes.update(getattr(library, "sizes", {}))
            own_code = codegen.JITCodeLibrary._get_module_for_linking(library)
            self._final_module.link_in(own_code, preserve=True)
        self._linking_libraries.clear()


def _callees(library: Any) -> list[Any]:
    """Return all that a library needs, each after its callers: the linker drops unused code."""
    order: dict[Any, None] = {}

    def visit(caller: Any) -> None:
        for callee in caller._linking_libraries if isinstance(caller, _Library) else ():
            if callee not in order:
                visit(callee)
                order[callee] = None

    visit(library)
    return list(order)[::-1]


class PartLibrary(_Library):
    """A function that stays LLVM code, for an entry point to link."""

    @property
    def codegen(self) -> Any:
        return _Environments if self._finalized else self._codegen

    def finalize(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        # One of Numba's own libraries is asking, and it expects the callees to come along.
        if self._linking_libraries:
            self._link_callees()
            self._shared_module = None
        return super()._get_module_for_linking()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class EntryLibrary(_Library):
    """The function that Python calls, with all that it needs."""

    def finalize(self) -> None:
        loops = [library for library in _callees(self) if getattr(library, "is_hot", False)]
        inner = [library for loop in loops for library in _callees(loop)]
        self._inner = {name for library in inner for name in getattr(library, "sizes", ())}
        self._link_callees()
        super().finalize()

    def _optimize_final_module(self) -> None:
        # Private functions can be inlined and dropped, and no other cached kernel can bind to them.
        for function in self._final_module.functions:
            is_linked_in = function.linkage == llvm.Linkage.linkonce_odr
            if is_linked_in and function.name.startswith("_ZN"):
                function.linkage = llvm.Linkage.internal
        if sum(self.sizes.values()) > _LARGE_KERNEL:
            for function in self._final_module.functions:
                is_large = self.sizes.get(function.name, 0) > _LARGE_FUNCTION
                if is_large and function.name not in self._inner:
                    function.add_function_attribute("noinline")
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


def bind_environments(entry: Any) -> None:
    """Give the functions inside a newly compiled entry point their environments."""
    for result in entry.overloads.values():
        if not entry.stats.cache_hits:
            for variable in result.library._final_module.global_variables:
                if variable.name in _ENVIRONMENTS:
                    result.library.codegen.set_env(variable.name, _ENVIRONMENTS[variable.name])
