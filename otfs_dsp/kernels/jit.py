"""How kernels are compiled, and how a kernel's loop is shared among cores.

A *kernel* is a function that Numba compiles to machine code. Kernels release the GIL and run on a plain thread pool.
Numba's own parallel back ends would not do: the default one aborts when two blocks call it at once, and OpenMP does not
survive a fork.
"""

import errno
import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, NoReturn, TypeVar, cast

import numba

from otfs_dsp.kernels import cgroup
from otfs_dsp.kernels.cache import compile_with_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Every fast-math licence but the two that assume there is no NaN and no infinity.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp", "afn"}}
_WORTH_A_THREAD = 5e6  # multiply-adds. A judgement: less work than this is over before another thread has woken.

_threads: ContextVar[int] = ContextVar("threads")
_pools: dict[int, ThreadPoolExecutor] = {}  # by process id, since a forked child inherits a pool without its threads


def kernel(function: Function, **options: bool | str) -> Function:
    """Decorates a function that Python calls. Numba compiles it on first use, and the result is kept on disk."""
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    return compile_with_cache(function, _record(function, options))


def inner(function: Function) -> Function:
    """Decorates a function that only kernels call. Its machine code is kept as part of theirs."""
    return numba.njit(**_record(function, {}))(function)


def inlined(function: Function) -> Function:
    """Decorates a short function that kernels call in their inner loops. Each caller takes in its body."""
    return numba.njit(**_record(function, {"forceinline": True}))(function)


bare = kernel  # a released name


def _refuse(*_: Any) -> NoReturn:
    raise OSError(errno.ENOTSUP, "NUMBA_DISABLE_JIT is set, and our kernels cannot run as Python; unset it")


def _record(function: Any, extra: dict[str, Any]) -> dict[str, Any]:
    """A function's compiler options, which are also left on it for `fingerprint` to find."""
    function.compiler_options = _OPTIONS | extra
    return function.compiler_options


def cores() -> int:
    """The cores that this process may use, by its affinity and its container's quota; or else NUMBA_NUM_THREADS."""
    if "NUMBA_NUM_THREADS" in os.environ:
        return numba.config.NUMBA_NUM_THREADS
    return math.ceil(min(numba.config.NUMBA_NUM_THREADS, cgroup.processors()))


def limit_threads(count: int) -> None:
    """Let kernels called in this context use at most `count` threads."""
    _threads.set(max(count, 1))


def parallel_for(function: Callable[..., None], count: int, *arguments: Any, cost: float) -> None:
    """Call function(first, last, *arguments) on slices of range(count), in parallel if `cost` multiply-adds repay it.

    The items must be independent, so that the result does not depend on the number of threads.
    """
    threads = min(_threads.get(0) or cores(), count, int(cost / _WORTH_A_THREAD))
    if threads < 2:
        function(0, count, *arguments)
        return
    own, *others = pairwise(count * part // threads for part in range(threads + 1))
    futures = [_submit(function, *part, *arguments) for part in others]
    function(*own, *arguments)
    for future, part in zip(futures, others, strict=True):
        if future.cancel():  # no thread has taken it: waiting would be slower than doing it here
            function(*part, *arguments)
        else:
            future.result()


def end_kernel_threads() -> None:
    """End the threads of `parallel_for`, as before a fork or after a run. They start again when they are needed."""
    pool = _pools.pop(os.getpid(), None)
    if pool is not None:
        pool.shutdown()


def _submit(function: Callable[..., None], *arguments: Any) -> Future:
    process = os.getpid()
    pool = _pools.get(process)
    if pool is None:
        pool = _pools.setdefault(process, ThreadPoolExecutor(max(cores() - 1, 1), thread_name_prefix="otfs-kernel"))
    try:
        return pool.submit(function, *arguments)
    except RuntimeError:  # another thread has just stopped the pool, so the caller finds this part not taken
        return Future()
