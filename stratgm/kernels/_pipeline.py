"""A Numba pipeline that compiles plain loops in under half the time, to code that is as fast.

It goes in through ``pipeline_class``, and so touches no other user of Numba. It leaves out the
passes for what kernels do not use: closures, comprehensions, ``with``, ``literal_unroll``,
``inline=`` and the fusion of array expressions. LLVM optimises each kernel once, together with its
subroutines, where Numba would optimise each function three times and then again in each caller.
"""

import gc
from typing import Any, ClassVar

import llvmlite.binding as llvm
from numba import types
from numba.core import config, typed_passes, typing, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager, register_pass

from stratgm.kernels._inline_builtins import InlineBuiltins
from stratgm.kernels._lowering import TerseLower


class Pipeline(CompilerBase):
    unrolls = True

    def compile_extra(self, func: Any) -> Any:
        # Compiling makes so many objects that the collector would walk the whole heap many times.
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_enabled:
                gc.enable()

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("nopython")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.DeadBranchPrune,
            untyped_passes.GenericRewrites,
            InlineBuiltins,
            untyped_passes.ReconstructSSA,
            _TypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.InlineOverloads,
            typed_passes.IRLegalization,
            _Lowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


class PipelineWithoutUnrolling(Pipeline):
    unrolls = False


class _TypingContext(typing.Context):
    """A view of Numba's context that types each operator once for each kind of operands."""

    _known: ClassVar[dict] = {}

    def __init__(self, context: Any) -> None:
        self.__dict__ = context.__dict__

    def resolve_function_type(self, func: Any, args: Any, kws: Any) -> Any:
        if isinstance(func, types.Dispatcher):  # or it is compiled again for each constant
            args = tuple(map(types.unliteral, args))
        if kws or not isinstance(func, types.Function):
            return super().resolve_function_type(func, args, kws)
        key = func, tuple(args)
        if key in self._known:
            return self._known[key]
        signature = super().resolve_function_type(func, args, kws)
        # Other functions are compiled, with the options of their caller.
        if signature and func.get_impl_key(signature) is func.typing_key:
            self._known[key] = signature
        return signature


@register_pass(mutates_CFG=False, analysis_only=False)
class _TypeInference(typed_passes.NopythonTypeInference):
    _name = "stratgm_type_inference"

    def run_pass(self, state: Any) -> bool:
        context, state.typingctx = state.typingctx, _TypingContext(state.typingctx)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx = context


@register_pass(mutates_CFG=False, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "stratgm_lowering"
    lowering_class = TerseLower

    def run_pass(self, state: Any) -> bool:
        codegen, name = state.targetctx.codegen(), state.func_id.func_qualname
        if not state.flags.no_cpython_wrapper:
            state.library = _KernelLibrary(codegen, name, state.pipeline.unrolls)
            return super().run_pass(state)
        state.library, state.flags.no_compile = _SubroutineLibrary(codegen, name), True
        super().run_pass(state)
        # Numba knows a compiled function by its entry point, which may be any built-in method.
        state.cr = state.cr._replace(cfunc=object().__sizeof__)
        state.targetctx.insert_user_function(state.cr.cfunc, state.cr.fndesc, [state.library])
        return True


class _Library(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout


class _SubroutineLibrary(_Library):
    """LLVM code that is optimised, and made into machine code, only as part of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    def __init__(self, codegen: Any, name: str, unrolls: bool) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()
        self._unrolls = unrolls

    def add_ir_module(self, ir_module: Any) -> None:
        if ir_module.name == "wrapper":  # It only unpacks Python's arguments, once in a call.
            for function in ir_module.functions:
                if function.name.startswith("_ZN7cpython"):
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_final_module(self) -> None:
        settings: Any = config  # its attributes are set at run time
        tuning = llvm.create_pipeline_tuning_options(speed_level=int(settings.OPT))
        tuning.loop_vectorization = bool(settings.LOOP_VECTORIZE)
        tuning.slp_vectorization = bool(settings.SLP_VECTORIZE)
        tuning.loop_unrolling = self._unrolls
        # Reference counting inside a loop would keep it from being vectorised, so that goes first.
        first = llvm.create_new_module_pass_manager()
        first.add_dead_code_elimination_pass()
        first.add_global_dead_code_eliminate_pass()
        first.add_sroa_pass()
        first.add_instruction_combine_pass()
        first.add_simplify_cfg_pass()
        first.add_refprune_pass()
        first.run(self._final_module, llvm.create_pass_builder(self._codegen._tm, tuning))
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        full = builder.getModulePassManager()
        full.add_refprune_pass()
        full.run(self._final_module, builder)
