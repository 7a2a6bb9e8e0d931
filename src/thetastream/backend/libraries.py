"""Numba code libraries that optimise a kernel once, as a whole.

Numba optimises and emits machine code for every function together with all that it calls, so a
kernel six calls deep is built six times over. Only the entry point is ever called from Python, so
here each function is just tidied, and the real work is done there. The exceptions are built by
themselves, as ``machine_code``: a model's functions, and the array functions that a user's call.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen
from numba.core.environment import lookup_environment

from thetastream.backend import machine_code, runtime
from thetastream.backend.machine_code import MachineCode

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
        self.calls: set[Any] = set()  # through pointers
        self.is_hot = self.is_users = False
        self.shared: Any = None  # the description of a function that has a symbol of its own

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
            self.calls.update(getattr(library, "calls", ()))
            own_code = codegen.JITCodeLibrary._get_module_for_linking(library)
            self._final_module.link_in(own_code, preserve=True)
        self._linking_libraries.clear()


def _callees(library: Any) -> list[Any]:
    """Return all that a library needs, each after its callers: the linker drops unused code."""
    order: dict[Any, None] = {}

    def visit(caller: Any) -> None:
        for callee in caller._linking_libraries if isinstance(caller, _Library) else ():
            if callee not in order and not (caller.is_users and stands_alone(callee)):
                visit(callee)
                order[callee] = None

    visit(library)
    return list(order)[::-1]


def stands_alone(library: Any) -> bool:
    """Tell whether a function has machine code of its own, after building that if it can have."""
    if (shared := getattr(library, "shared", None)) is None:
        return False
    if machine_code.find(shared.mangled_name) is None:
        if any(getattr(part, "calls", ()) for part in (library, *_callees(library))):
            return False  # only an entry point has a table of pointers
        built(library, shared, shared.mangled_name)
    return True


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
        self._link_callees()
        super().finalize()

    def _link_callees(self) -> None:
        loops = [library for library in _callees(self) if getattr(library, "is_hot", False)]
        inner = [library for loop in loops for library in _callees(loop)]
        self._inner = {name for library in inner for name in getattr(library, "sizes", ())}
        super()._link_callees()

    def _optimize_final_module(self) -> None:
        if sum(self.sizes.values()) > _LARGE_KERNEL:
            for function in self._final_module.functions:
                is_large = self.sizes.get(function.name, 0) > _LARGE_FUNCTION
                if is_large and function.name not in self._inner:
                    function.add_function_attribute("noinline")
        # Private functions can be inlined, dropped, or given other arguments. LLVM's engine lets
        # later code bind even to those, so none keeps a name that machine code may ask for.
        for function in self._final_module.functions:
            is_linked_in = function.linkage == llvm.Linkage.linkonce_odr
            if is_linked_in and function.name.startswith("_ZN"):
                function.linkage, function.name = llvm.Linkage.internal, f"{function.name}.private"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)
        runtime.replace_numbas(self._final_module)


def built(part: PartLibrary, description: Any, symbol: str) -> MachineCode:
    """Optimise a part with all that it needs, and keep its machine code under ``symbol``."""
    whole = EntryLibrary(part._codegen, symbol)
    whole._final_module = module = part._final_module.clone()
    whole._linking_libraries, whole.sizes = list(part._linking_libraries), dict(part.sizes)
    whole.is_users = part.is_users
    whole._link_callees()
    module.get_function(description.mangled_name).name = symbol
    constants = _own_environments(whole, symbol)
    whole._optimize_final_module()
    whole._finalize_dynamic_globals()
    callees = machine_code.called_by(module)
    is_portable = not (whole._dynamic_globals or whole._reload_init or part._reload_init)
    is_portable &= all(callee.is_portable for callee in callees)
    contents = part._codegen._tm.emit_object(module)
    code = MachineCode(symbol, description.restype, contents, constants, callees, is_portable)
    machine_code.keep(code)
    return code


def _own_environments(library: _Library, symbol: str) -> dict[str, list[Any]]:
    """Rename the environments that are in use after ``symbol``, and return their constants."""

    def variables() -> list[Any]:
        found = library._final_module.global_variables
        return [variable for variable in found if variable.name.startswith("_ZN08NumbaEnv")]

    for variable in variables():
        variable.linkage = llvm.Linkage.internal
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(library._final_module, library._codegen._pass_builder())
    constants = {}
    for i, variable in enumerate(variables()):
        environment = _ENVIRONMENTS.get(variable.name) or lookup_environment(variable.name)
        variable.name, variable.linkage = f"{symbol}_environment{i}", llvm.Linkage.common
        constants[variable.name] = list(getattr(environment, "consts", ()))
    return constants


def bind_environments(entry: Any) -> None:
    """Give the functions inside a newly compiled entry point their environments."""
    for result in entry.overloads.values():
        if not entry.stats.cache_hits:
            for variable in result.library._final_module.global_variables:
                if variable.name in _ENVIRONMENTS:
                    result.library.codegen.set_env(variable.name, _ENVIRONMENTS[variable.name])
