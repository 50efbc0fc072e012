"""Numba's compiler, less the work that it would do twice.

Numba optimises each function and generates its machine code, and then does both again inside every caller, at every
depth. Here a part stops at LLVM's intermediate form, and is optimised once, inside the kernel that Python calls.
"""

import gc
import operator
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import lower_builtin

_LONG = 12  # basic blocks


class _Whole(JITCodeLibrary):
    unrolls = True

    def _optimize_functions(self, module: Any) -> None:
        """Left to the passes over the whole module."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(loop_vectorize=False, opt=0, cost="cheap")
        passes.run(self._final_module, builder)  # mostly so as to count fewer references
        tuning = binding.create_pipeline_tuning_options(2)
        tuning.loop_vectorization, tuning.slp_vectorization, tuning.loop_unrolling = True, False, self.unrolls
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Unfinished(_Whole):
    def add_ir_module(self, module: Any) -> None:
        """A copy of a long function in each caller would take long to compile, and save next to nothing."""
        for function in module.functions:
            if len(function.blocks) > _LONG and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        """Left to the caller."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class PartCompiler(Compiler):
    """For a function that only kernels call."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx
        self.state.library = _Unfinished(context.codegen(), "part")
        # Numba files each function under its entry point: any built-in will do that is unique and takes no argument.
        self.state.targetctx = context.subtarget(get_executable=lambda *_: [].clear)
        self.state.targetctx.is_kernel = True


class KernelCompiler(Compiler):
    """For a function that Python calls."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Whole(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()
        self.state.library.unrolls = self.state.flags.nrt  # a bare kernel's loops are short, or unrolled by hand
        self.state.targetctx.is_kernel = True

    def compile_extra(self, function: Any) -> Any:
        """The garbage collector would go through all that Numba makes again and again, and find next to nothing."""
        collects = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


def _multiply(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The complex product. Numba's own takes a second to compile, for the sake of infinities."""
    if not getattr(context, "is_kernel", False):  # another program's function
        from numba.cpython.numbers import complex_mul_impl

        return complex_mul_impl(context, builder, signature, arguments)
    (a, b), (c, d) = (cgutils.unpack_tuple(builder, value, 2) for value in arguments)
    real = builder.fsub(builder.fmul(a, c), builder.fmul(b, d))
    return cgutils.make_anonymous_struct(builder, [real, builder.fadd(builder.fmul(a, d), builder.fmul(b, c))])


for _operation in operator.mul, operator.imul:
    for _kind in types.complex64, types.complex128:
        lower_builtin(_operation, _kind, _kind)(_multiply)
