"""Numba's pipeline, with the libraries and the lowering that make a kernel quicker to compile."""

from typing import Any

from numba.core import compiler, cpu, typed_passes
from numba.core.compiler_machinery import register_pass

from thetastream.backend.libraries import EntryLibrary, PartLibrary
from thetastream.backend.lowering import Counting, Lower


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "thetastream_lowering"
    lowering_class = Lower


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
    replacements: dict[Any, Any] = {typed_passes.NativeLowering: _Lowering}  # of passes

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(self.replacements.get(p, p), text) for p, text in pipeline.passes]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx  # this function's own copy
        context.__class__, context.cached_internal_func = _Context, _Context.cached_helpers
        context.nrt = Counting(context, context.enable_nrt)
        self.state.library = self.library_class(context.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class EntryCompiler(PartCompiler):
    library_class = EntryLibrary
