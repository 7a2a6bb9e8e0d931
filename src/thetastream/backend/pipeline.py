"""Numba's pipeline, with the libraries and the lowering that make a kernel quicker to compile."""

from types import ModuleType
from typing import Any

import numpy as np
from numba.core import compiler, cpu, funcdesc, ir, typed_passes, untyped_passes
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.extending import overload
from numba.np.arrayobj import ol_np_empty

from thetastream.backend import machine_code
from thetastream.backend.bytecode import code_digest, nested
from thetastream.backend.fusion import Fusion
from thetastream.backend.libraries import EntryLibrary, PartLibrary, stands_alone
from thetastream.backend.lowering import Counting, Lower

_OPEN: list["PartCompiler"] = []  # the compilations under way, outermost first


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "thetastream_lowering"
    lowering_class = Lower


def _empty(shape: Any, dtype: Any = float) -> None:
    raise NotImplementedError("only compiled code can call this")


@register_pass(mutates_CFG=False, analysis_only=False)
class _OwnEmpty(FunctionPass):  # type: ignore[misc]
    """Compile ``np.empty`` as a part. Numba would build machine code for each kind of call."""

    _name = "thetastream_empty"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for statement in (s for b in function.blocks.values() for s in b.find_insts(ir.Assign)):
            e = statement.value
            if isinstance(e, ir.Expr) and e.op == "getattr" and e.attr == "empty":
                (owner, *others) = function._definitions.get(e.value.name) or [None]
                module = owner.value if isinstance(owner, ir.Global) and not others else None
                if isinstance(module, ModuleType) and getattr(module, "empty", None) is np.empty:
                    statement.value = ir.Global("empty", _empty, e.loc)
        return True


class _Context(cpu.CPUContext):  # type: ignore[misc]
    """Numba's context for one function, in which the helpers that it writes are parts too."""

    cached_helpers: dict[Any, Any] = {}

    def _compile_subroutine_no_cache(
        self, builder: Any, impl: Any, sig: Any, locals: Any = None, flags: Any = None
    ) -> Any:
        if flags is None:
            flags = compiler.Flags()
            flags.nrt = True
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        part = PartCompiler(
            self.typing_context, self, None, sig.args, sig.return_type, flags, locals or {}
        )
        result = part.compile_extra(impl)
        self.active_code_library.add_linking_library(result.library)
        return result


class PartCompiler(compiler.Compiler):  # type: ignore[misc]
    library_class: Any = PartLibrary
    is_users, has_inner_code = False, True
    replacements: dict[Any, Any] = {typed_passes.NativeLowering: _Lowering}  # of passes

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(self.replacements.get(p, p), text) for p, text in pipeline.passes]
        pipeline.add_pass_after(_OwnEmpty, untyped_passes.ReconstructSSA)
        pipeline.add_pass_after(Fusion, typed_passes.NopythonRewrites)
        if not (self.is_users or self.has_inner_code):
            pipeline.passes = [
                p for p in pipeline.passes if p[0] is not untyped_passes.InlineClosureLikes
            ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        symbol = self.state.metadata["symbol"] = self._symbol(function)
        is_for_users = bool(symbol and _OPEN and _OPEN[-1].is_users)
        if symbol and is_for_users and (code := machine_code.find(symbol)):
            return self._found(code)
        _OPEN.append(self)
        try:
            result = self._compiled(function)
        finally:
            _OPEN.pop()
        if is_for_users:  # even if the call is fused away, its types will be wanted again
            stands_alone(result.library)
        return result

    def _symbol(self, function: Any) -> str | None:
        """Return the name for the code of a function that the linker or the back end has made."""
        package, _, module = str(function.__module__).partition("thetastream.backend.")
        # The linker's names stand for all that a function captures, and no others do.
        is_named = not package and (module == "linker" or not function.__closure__)
        if self.is_users or self.library_class is not PartLibrary or not is_named:
            return None
        names = function.__module__, function.__qualname__, code_digest(function.__code__)
        flags = self.state.flags.get_mangle_string()
        return machine_code.symbol_for((names, flags), self.state.args)

    def _found(self, code: machine_code.MachineCode) -> Any:
        """Return what Numba would have, had it compiled the function to this code."""
        state, entry_point = self.state, [].clear  # any built-in function serves as a key
        description = funcdesc.ExternalFunctionDescriptor(code.symbol, code.return_type, state.args)
        state.targetctx.insert_user_function(entry_point, description)
        return compiler.compile_result(
            typing_context=state.typingctx,
            target_context=state.targetctx,
            entry_point=entry_point,
            signature=code.return_type(*state.args),
            library=state.targetctx.codegen().create_library(code.symbol),
            fndesc=description,
            objectmode=False,
            lifted=(),
            metadata=state.metadata,
            reload_init=[],
        )

    def _compiled(self, function: Any) -> Any:
        context = self.state.targetctx  # this function's own copy
        context.__class__, context.cached_internal_func = _Context, _Context.cached_helpers
        context.nrt = Counting(context, context.enable_nrt)
        self.state.library = self.library_class(context.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        self.state.library.is_users = self.is_users
        self.has_inner_code = len(list(nested(function.__code__))) > 1
        return super().compile_extra(function)


class EntryCompiler(PartCompiler):
    library_class = EntryLibrary


_AS_PART = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PartCompiler}
_empty.__name__ = "empty"  # for messages
overload(_empty, jit_options=_AS_PART, strict=False)(ol_np_empty)
