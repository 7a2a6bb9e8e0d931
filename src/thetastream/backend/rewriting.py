"""The pipeline for a user's function. It adds passes in Numba's documented way, on any release."""

from typing import Any

from numba.core import compiler, errors, untyped_passes

from thetastream.backend.diagnosis import located


class Rewriting(compiler.Compiler):  # type: ignore[misc]
    """Numba's pipeline with ``backend.idioms``. It also says on which line a function fails."""

    def define_pipelines(self) -> Any:
        from thetastream.backend.idioms import Idioms, KnownNames  # a cached kernel needs neither

        self.state.typingctx.refresh()  # to take in the substitutes
        (pipeline,) = super().define_pipelines()
        # The second time for comprehensions and inner functions, which have then been inlined.
        for earlier in (untyped_passes.IRProcessing, untyped_passes.InlineClosureLikes):
            pipeline.add_pass_after(Idioms, earlier)
        pipeline.add_pass_after(KnownNames, untyped_passes.LiteralPropagationSubPipelinePass)
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        try:
            return super().compile_extra(function)
        except errors.ForceLiteralArg:  # a request to the caller, and no failure
            raise
        except Exception as error:  # Numba's failures have no common base class
            raise located(error, function.__code__) from None
