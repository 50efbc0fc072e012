"""Kernels that only other kernels call, and that are therefore never made into machine code of their own.

Numba optimises each function and generates its code, and then does both again inside every caller, at every depth. A
part stops at LLVM's intermediate form, so that work is done once, in the kernel that Python calls.
"""

from typing import Any

from numba import types
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from otfs_dsp.kernels.jit import Function, kernel


class _Unfinished(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Left to the caller."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx
        self.state.library = _Unfinished(context.codegen(), "part")
        # Numba files each function under its entry point: any built-in will do that is unique and takes no argument.
        self.state.targetctx = context.subtarget(get_executable=lambda *_: [].clear)


def inner(function: Function, **options: Any) -> Function:
    """A part."""
    part: Any = _for_any_constant(kernel(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options))
    if part is not function:  # as it is under NUMBA_DISABLE_JIT
        part._cache, part._compiler.pipeline_class = NullCache(), _PartCompiler
    return part


def leaf(function: Function) -> Function:
    """A part that neither makes nor returns an array, and so need not count references."""
    return inner(function, _nrt=False)


def inner_inlined(function: Function) -> Function:
    """A leaf that is called so often, for so little, that its callers should take in its body."""
    return inner(function, _nrt=False, forceinline=True)


def shared(function: Function) -> Function:
    """A leaf that Python calls too."""
    return _for_any_constant(kernel(function, no_cfunc_wrapper=True, _nrt=False))


def _for_any_constant(dispatcher: Any) -> Any:
    """Keep Numba from compiling a function anew for each constant that a kernel passes to it."""
    if template := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda given, named: template(tuple(map(types.unliteral, given)), named)
    return dispatcher
