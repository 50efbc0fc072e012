"""Kernels that only other kernels call, and that are therefore never made into machine code of their own."""

from typing import Any

from numba import types

from otfs_dsp.kernels.compiling import PartCompiler
from otfs_dsp.kernels.jit import Function, compiled, kernel


def inner(function: Function, **options: Any) -> Function:
    """A part."""
    return _for_any_constant(compiled(function, no_cpython_wrapper=True, pipeline_class=PartCompiler, **options))


def leaf(function: Function) -> Function:
    """A part that neither makes nor returns an array, and so need not count references."""
    return inner(function, _nrt=False)


def inner_inlined(function: Function) -> Function:
    """A leaf that is called so often, for so little, that its callers should take in its body."""
    return inner(function, _nrt=False, forceinline=True)


def shared(function: Function) -> Function:
    """A leaf that Python calls too."""
    return _for_any_constant(kernel(function, _nrt=False))


def _for_any_constant(dispatcher: Any) -> Any:
    """Keep Numba from compiling a function anew for each constant that a kernel passes to it."""
    if template := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda given, named: template(tuple(map(types.unliteral, given)), named)
    return dispatcher
