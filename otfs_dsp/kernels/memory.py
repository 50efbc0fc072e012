"""Arrays that start on a cache line, so that no vector straddles two."""

import math
import mmap
import weakref
from collections import defaultdict, deque
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from otfs_dsp.kernels.jit import kernel

_LINE = 64
_HUGE_PAGE = 2 << 20
_FRAME_SIZED = range(1 << 20, 1 << 23)  # bytes

_spares: defaultdict[int, deque[mmap.mmap]] = defaultdict(lambda: deque(maxlen=16))  # by their huge pages


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.complex64) -> np.ndarray:
    """Like numpy.empty.

    The memory of a frame-sized array is used again once nothing refers to it. Otherwise the C library hands it back to
    the system between frames, and faulting the pages in again costs as much as a transform.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size in _FRAME_SIZED:
        pages = -(-size // _HUGE_PAGE)
        spares = _spares[pages]
        try:
            block = spares.pop()
        except IndexError:
            block = _map(pages)
        memory = np.frombuffer(block, np.uint8)
        weakref.finalize(memory, spares.append, block).atexit = False  # every view keeps `memory` alive
    else:
        memory = np.empty(size + _LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.complex64) -> np.ndarray:
    """`empty`, cleared."""
    array = empty(shape, dtype)
    array.fill(0)
    return array


@kernel
def aligned(size: int) -> np.ndarray:
    """`empty`, for use inside a kernel: `size` complex64 values."""
    memory = np.empty(size + 8, np.complex64)
    start = (64 - np.intp(memory.ctypes.data) % 64) % 64 // 8
    return memory[start : start + size]


def _map(pages: int) -> mmap.mmap:
    """Fresh memory, on huge pages if the system has them: a frame on small pages is half as slow again to stream."""
    block = mmap.mmap(-1, pages * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        block.madvise(mmap.MADV_HUGEPAGE)
    return block
